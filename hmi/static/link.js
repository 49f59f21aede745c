// The live connection: hmi/live.py has the protocol. It redials for ever, and notices silence.

const SILENCE_MS = 3500;
const REDIAL_MS = 1000;
const HIDDEN_PAUSE_MS = 1000;
const LOGGED_OUT = 4401;

export class Link {
  #socket = null;
  #timer = null;
  #handlers;

  /** `handlers` has onFrame(parts), onStopped(error), onLost() and onLoggedOut(). */
  constructor(handlers) {
    this.#handlers = handlers;
  }

  dial() {
    this.hangUp();
    const scheme = location.protocol === "https:" ? "wss" : "ws";
    const socket = (this.#socket = new WebSocket(`${scheme}://${location.host}/page/live`));
    socket.onmessage = (message) => this.#receive(socket, JSON.parse(message.data));
    socket.onclose = (event) => this.#lose(event.code);
    this.#expectMore();
  }

  hangUp() {
    clearTimeout(this.#timer);
    if (!this.#socket) return;
    this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close();
    this.#socket = null;
  }

  sendStop() {
    if (this.#socket?.readyState === WebSocket.OPEN) this.#socket.send("stop");
  }

  #receive(socket, frame) {
    if (frame.stopped) return this.#handlers.onStopped(frame.stopped.error);
    this.#expectMore();
    const askForMore = () => socket === this.#socket && socket.send("next");
    if (document.hidden) setTimeout(askForMore, HIDDEN_PAUSE_MS);
    else askForMore();
    this.#handlers.onFrame(frame);
  }

  // A cut cable closes nothing.
  #expectMore() {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#lose(), SILENCE_MS);
  }

  #lose(code) {
    this.hangUp();
    if (code === LOGGED_OUT) return this.#handlers.onLoggedOut();
    this.#timer = setTimeout(() => this.dial(), REDIAL_MS);
    this.#handlers.onLost();
  }
}
