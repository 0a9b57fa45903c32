import { once } from 'node:events';
import { connect, createServer } from 'node:net';

export const LOOPBACK = '127.0.0.1';

export async function freePort() {
  const server = createServer().listen(0, LOOPBACK);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** A TCP proxy on loopback that makes the server behind it crash, go silent and return. */
export class Proxy {
  port = 0;
  /** The connections that it has accepted. */
  accepted = 0;
  #frozen = false;
  #pairs = new Set();
  #server = createServer({ noDelay: true }, (client) => this.#accept(client));

  /** `target` is the server's port. Changing it affects new connections only, as moving a DNS name does. */
  constructor(public target) {}

  get open() {
    return this.#pairs.size;
  }

  /** Starts to serve, or ends a fault. Connections from before stay silent, unless `thaw` lets them go on. */
  async restore({ thaw = false } = {}) {
    this.#frozen = false;
    if (thaw) for (const pair of this.#pairs) this.#join(pair);
    if (!this.#server.listening) await once(this.#server.listen(this.port, LOOPBACK), 'listening');
    this.port = this.#server.address().port;
    return this;
  }

  /** Resets every connection and refuses new ones. */
  crash() {
    this.#server.close();
    for (const { client, upstream } of this.#pairs) {
      if (client.writableEnded) client.destroy();
      else client.resetAndDestroy();
      upstream?.destroy();
    }
    this.#pairs.clear();
  }

  /** Accepts connections, and passes nothing on. */
  freeze() {
    this.#frozen = true;
    for (const pair of this.#pairs) {
      pair.joined = false;
      pair.client.unpipe().pause();
      pair.upstream?.unpipe().pause();
    }
  }

  #accept(client) {
    const pair = { client, upstream: undefined, joined: false };
    this.accepted++;
    this.#pairs.add(pair);
    client.on('error', () => {});
    client.on('close', () => this.#pairs.delete(pair) && pair.upstream?.destroy());
    if (!this.#frozen) this.#join(pair);
  }

  #join(pair) {
    if (pair.joined) return;
    const { client } = pair;
    pair.joined = true;
    pair.upstream ??= connect({ port: this.target, host: LOOPBACK, noDelay: true })
      .on('error', () => {})
      .on('close', () => pair.joined && client.unpipe().end().resume());
    client.pipe(pair.upstream).pipe(client);
  }
}
