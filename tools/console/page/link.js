// The WebSocket to the server, which reconnects by itself.

const RETRY_MS = 1000;
const GIVE_UP_MS = 15000;

export class Link {
  mayCommand = false;
  heard = performance.now();
  #socket;
  #spanS = 0;

  constructor(onFrame, onRefusal) {
    Object.assign(this, { onFrame, onRefusal });
    this.#connect();
    addEventListener("hashchange", () => this.#send({}));
    setInterval(() => {
      if (this.open && performance.now() - this.heard > GIVE_UP_MS) this.#socket.close();
    }, RETRY_MS);
  }

  get open() {
    return this.#socket.readyState === WebSocket.OPEN;
  }

  /** Send a command, and return the id that its answer will bear. */
  command(name, args) {
    const id = `console-${Math.random().toString(36).slice(2, 10)}`;
    this.#send({ id, name, args });
    return id;
  }

  /** Say how long the plots are. After a seek the server fetches that much of the past. */
  askFor(spanS) {
    if (spanS === this.#spanS) return;
    this.#spanS = spanS;
    this.#send({});
  }

  #send(request) {
    const token = new URLSearchParams(location.hash.slice(1)).get("token");
    if (this.open) this.#socket.send(JSON.stringify({ ...request, token, span_s: this.#spanS }));
  }

  #connect() {
    const url = new URL("stream", location.href);
    url.protocol = url.protocol.replace("http", "ws");
    const socket = (this.#socket = new WebSocket(url));
    socket.onopen = () => {
      this.heard = performance.now();
      this.#send({});
    };
    socket.onclose = () => setTimeout(() => this.#connect(), RETRY_MS);
    socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      this.heard = performance.now();
      if ("may_command" in message) this.mayCommand = message.may_command;
      else if ("refused" in message) this.onRefusal(message.refused);
      else {
        // The server stops sending to a page that does not answer, so nothing piles up here.
        if (this.open) socket.send("ack");
        this.onFrame(message);
      }
    };
  }
}
