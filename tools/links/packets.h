/* Starloop's space packets for one scenario, from `starloop bridge SCENARIO --c-header`. */
#ifndef STARLOOP_PACKETS_H
#define STARLOOP_PACKETS_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#ifndef SLP_MAX_PACKET
#define SLP_MAX_PACKET $max_packet
#endif
#define SLP_MAX_FRAME (2 * (SLP_MAX_PACKET + 4) + 2)

typedef char slp_needs_64_bit_doubles[sizeof(double) == 8 ? 1 : -1];

$declarations

typedef struct {
    uint16_t apid;
    double t;         /* Seconds since the epoch; NAN: stamp it on arrival */
    int64_t seq;      /* -1: count on from the last one */
    uint32_t present; /* The HAS bits of the optional fields */
    union {
$members
    } as;
} slp_packet_t;

/* One description of each packet serves both ways: a cursor reads from `in`, or writes to `out`. */
typedef struct {
    const uint8_t *in;
    uint8_t *out;
    size_t at, size;
    int failed;
} slp_cursor_t;

static inline void slp_values(slp_cursor_t *c, void *values, size_t width, size_t count) {
    const uint16_t one = 1;
    const size_t swap = *(const uint8_t *)&one ? width - 1 : 0;
    uint8_t *bytes = (uint8_t *)values;
    if (width * count > c->size - c->at) c->failed = 1;
    for (size_t i = 0; !c->failed && i < width * count; i++, c->at++) {
        if (c->out) c->out[c->at] = bytes[i ^ swap];
        else bytes[i ^ swap] = c->in[c->at];
    }
}

static inline void slp_count(slp_cursor_t *c, uint16_t *count, size_t room) {
    slp_values(c, count, 2, 1);
    if (*count > room) c->failed = 1;
}

static inline void slp_text(slp_cursor_t *c, char *text) {
    uint16_t count = 0;
    while (c->out && count < SLP_MAX_PACKET && text[count]) count++;
    slp_count(c, &count, SLP_MAX_PACKET - 1);
    slp_values(c, text, 1, count);
    if (!c->failed) text[count] = 0;
}

/* Returns the bits of the required fields. */
static inline uint32_t slp_fields(slp_cursor_t *c, slp_packet_t *p) {
    switch (p->apid) {
$cases
    default:
        c->failed = 1;
        return 0;
    }
}

static inline void slp_header(slp_cursor_t *c, uint16_t primary[3], slp_packet_t *p) {
    uint64_t unix_ms = 0;
    slp_values(c, primary, 2, 3);
    slp_values(c, &unix_ms, 8, 1);
    slp_values(c, &p->t, 8, 1);
    slp_values(c, &p->seq, 8, 1);
    slp_values(c, &p->present, 4, 1);
}

/* Returns the packet's length, or 0 if its APID is unknown or it does not fit in `size` bytes. */
static inline size_t slp_encode(slp_packet_t *p, uint8_t *out, size_t size) {
    slp_cursor_t head = {NULL, out, 0, size, 0}, body = {NULL, out, 34, size, size < 34};
    uint16_t primary[3];
    p->present |= slp_fields(&body, p);
    primary[0] = (uint16_t)((p->apid == SLP_APID_COMMAND ? 0x1800 : 0x0800) | p->apid);
    primary[1] = (uint16_t)(0xC000 | (p->seq & 0x3FFF));
    primary[2] = (uint16_t)(body.at - 7);
    slp_header(&head, primary, p);
    return body.failed ? 0 : body.at;
}

/* Returns 1 if the bytes are one whole packet of a known APID, and otherwise 0. */
static inline int slp_decode(slp_packet_t *p, const uint8_t *in, size_t size) {
    slp_cursor_t c = {in, NULL, 0, size, 0};
    uint16_t primary[3] = {0, 0, 0};
    slp_header(&c, primary, p);
    p->apid = primary[0] & 0x7FF;
    slp_fields(&c, p);
    return !c.failed && c.at == size && primary[2] + 7u == size;
}

/* Serial frames: SLIP around a packet and its CRC-32. */

static inline uint32_t slp_crc(const uint8_t *bytes, size_t size) {
    uint32_t crc = 0xFFFFFFFFu;
    for (size_t i = 0; i < size; i++) {
        crc ^= bytes[i];
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320u : 0);
    }
    return ~crc;
}

/* `out` needs room for 2 * size + 10 bytes. Returns the frame's length. */
static inline size_t slp_frame(const uint8_t *packet, size_t size, uint8_t *out) {
    const uint32_t crc = slp_crc(packet, size);
    size_t at = 0;
    out[at++] = 0xC0;
    for (size_t i = 0; i < size + 4; i++) {
        const uint8_t byte = (uint8_t)(i < size ? packet[i] : crc >> 8 * (size + 3 - i));
        if (byte == 0xC0 || byte == 0xDB) out[at++] = 0xDB;
        out[at++] = byte == 0xC0 ? 0xDC : byte == 0xDB ? 0xDD : byte;
    }
    out[at++] = 0xC0;
    return at;
}

typedef struct { /* Starts as all zeros. */
    uint8_t packet[SLP_MAX_PACKET + 4];
    size_t size;
    int escaped;
} slp_deframer_t;

/* Takes one byte. When that ends a good frame, returns the length of `d->packet`; otherwise 0. */
static inline size_t slp_deframe(slp_deframer_t *d, uint8_t byte) {
    const size_t size = d->size;
    const int escaped = d->escaped;
    uint32_t crc = 0;
    d->escaped = byte == 0xDB;
    if (byte != 0xC0) {
        if (escaped) byte = byte == 0xDC ? 0xC0 : 0xDB;
        if (!d->escaped && size < sizeof d->packet) d->packet[d->size++] = byte;
        return 0;
    }
    d->size = 0;
    if (size <= 4) return 0;
    for (size_t i = size - 4; i < size; i++) crc = crc << 8 | d->packet[i];
    return crc == slp_crc(d->packet, size - 4) ? size - 4 : 0;
}

#endif
