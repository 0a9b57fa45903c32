import type { EventEmitter } from 'node:events';
import type { Socket } from 'node:net';
import { closeSocket, cutSocket } from '../base/sockets.js';
import type { Address, Driver } from './driver.js';

interface Listeners<C> {
  /** The host has accepted the socket, whether or not it goes on to answer. */
  onReached?(): void;
  /** The server gave an error to a query. */
  onError?(connection: C, error: Error): void;
  /** Further steps before the connection counts as open, under the same signal. */
  prepare?(connection: C): Promise<void>;
}

/** Opens, closes and cuts the connections of a driver, so that none of those can hang or hold the process. */
export class Connector<C extends EventEmitter> {
  readonly #sockets = new WeakMap<C, Socket>();

  constructor(readonly driver: Driver<C>) {}

  readonly socketOf = (connection: C): Socket => this.#sockets.get(connection)!;

  async open(address: Address, signal: AbortSignal, { onReached, onError, prepare }: Listeners<C>): Promise<C> {
    let open = false;
    const { connection, socket, connected } = await this.driver.open(address, (error) => {
      if (open) onError?.(connection, error);
    });
    this.#sockets.set(connection, socket);
    // A connection with no listener for `error` ends the process.
    connection.on('error', () => {});
    socket.unref().once('connect', () => onReached?.());
    const abort = (): void => this.cut(connection, signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    try {
      await connected;
      await prepare?.(connection);
      open = true;
      return connection;
    } catch (error) {
      void this.close(connection);
      throw error;
    } finally {
      signal.removeEventListener('abort', abort);
    }
  }

  /** Ends a connection politely, and by force after `grace` milliseconds. */
  close(connection: C, grace = 500): Promise<void> {
    return closeSocket(this.socketOf(connection), grace, () => this.driver.end(connection));
  }

  /** Breaks a connection now. Its queries fail with `reason`. */
  cut(connection: C, reason: Error): void {
    cutSocket(this.socketOf(connection), reason);
  }
}
