/* Starloop's packets on a POSIX serial port or pseudo-terminal. Include this first. */
#ifndef SERIAL_LINK_H
#define SERIAL_LINK_H
#define _DEFAULT_SOURCE 1

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <termios.h>
#include <unistd.h>

#include "starloop_packets.h"

typedef struct {
    int fd;
    uint8_t buffer[4096];
    ssize_t at, filled;
    slp_deframer_t deframer;
} link_t;

/* Waits for a port that is not there yet. The line runs at 115,200 baud, the bridge's default. */
static inline void link_open(link_t *link, const char *path) {
    struct termios settings;
    memset(link, 0, sizeof *link);
    while ((link->fd = open(path, O_RDWR | O_NOCTTY)) < 0 && errno == ENOENT) usleep(20000);
    if (link->fd < 0 || tcgetattr(link->fd, &settings)) {
        perror(path);
        exit(2);
    }
    cfmakeraw(&settings);
    cfsetspeed(&settings, B115200);
    tcsetattr(link->fd, TCSANOW, &settings);
}

/* Waits for the next good packet. Returns 0 when the line has closed. */
static inline int link_receive(link_t *link, slp_packet_t *packet) {
    do {
        while (link->at < link->filled) {
            const size_t size = slp_deframe(&link->deframer, link->buffer[link->at++]);
            if (size && slp_decode(packet, link->deframer.packet, size)) return 1;
        }
        link->at = 0;
    } while ((link->filled = read(link->fd, link->buffer, sizeof link->buffer)) > 0);
    return 0;
}

/* Returns 0 if the packet could not be sent. */
static inline int link_send(link_t *link, slp_packet_t *packet) {
    uint8_t bytes[SLP_MAX_PACKET], frame[SLP_MAX_FRAME];
    size_t size = slp_encode(packet, bytes, sizeof bytes);
    if (!size) return 0;
    size = slp_frame(bytes, size, frame);
    return write(link->fd, frame, size) == (ssize_t)size;
}

#endif
