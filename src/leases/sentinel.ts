import type { Socket } from 'node:net';
import { now } from '../base/clock.js';
import { withDeadline } from '../base/hooks.js';

/** The milliseconds for which a call waits for the Sentinels, and for which each of them may take to answer. */
const TIMEOUT = { call: 500, sentinel: 2000 };
/** The most milliseconds for which their answer is used again. */
const MAX_AGE = 250;

/** The part of an `ioredis` client that it takes to ask Sentinels. */
interface SentinelClient {
  readonly status: string;
  readonly stream: Socket;
  readonly options?: { sentinels?: unknown[] | null; failoverDetector?: boolean };
  duplicate(override: object): SentinelClient;
  on(event: 'error', listener: () => void): this;
  connect(): Promise<unknown>;
  disconnect(): void;
}

const addressOf = ({ remoteAddress, remotePort }: Socket): string => `${remoteAddress}:${remotePort}`;

/**
 * Finds out whether a client is left on a master that Sentinel has replaced. By default ioredis asks the Sentinels only
 * when it connects, and the old master goes on taking writes until they demote it, some ten seconds later.
 */
export class SentinelLookup<C> {
  readonly #client: SentinelClient;
  /** In the order in which they are asked. */
  readonly #sentinels: unknown[];
  /** The client's socket, if it was last found to lead to a replaced master. */
  #outdated: Socket | undefined;
  #lookup: Promise<void> | undefined;
  #answeredAt = -Infinity;

  /** `undefined` if the client has no Sentinels, or follows their failovers by itself. */
  static of<C>(client: C): SentinelLookup<C> | undefined {
    const { sentinels, failoverDetector } = (client as SentinelClient).options ?? {};
    return sentinels && !failoverDetector ? new SentinelLookup(client as SentinelClient, sentinels) : undefined;
  }

  private constructor(client: SentinelClient, sentinels: unknown[]) {
    this.#client = client;
    this.#sentinels = [...sentinels];
  }

  /** Sentinels that do not answer leave the last finding standing, so that they stop no lease. */
  async masterHasMoved(maxAge = MAX_AGE): Promise<boolean> {
    // A client that is connecting asks them itself.
    if (this.#client.status !== 'ready') return false;
    if (now() - this.#answeredAt > Math.min(maxAge, MAX_AGE)) await (this.#lookup ??= this.#lookUp());
    return this.#client.stream === this.#outdated;
  }

  /** Runs `action` on a connection of its own to the master that the Sentinels name now. */
  async onMaster<V>(action: (master: C) => V | Promise<V>): Promise<V> {
    const master = this.#client.duplicate({
      sentinels: [...this.#sentinels],
      lazyConnect: true,
      retryStrategy: null,
      sentinelRetryStrategy: null,
      connectTimeout: TIMEOUT.sentinel,
      commandTimeout: TIMEOUT.sentinel,
      sentinelCommandTimeout: TIMEOUT.sentinel,
      disconnectTimeout: 0,
    });
    try {
      await master.on('error', () => {}).connect();
      return await action(master as C);
    } finally {
      master.disconnect();
    }
  }

  async #lookUp(): Promise<void> {
    const { stream } = this.#client;
    const address = addressOf(stream);
    // An answer that comes too late for this call still serves the next.
    const compared = this.onMaster((master) => {
      this.#outdated = addressOf((master as SentinelClient).stream) === address ? undefined : stream;
    });
    await withDeadline(compared, { owner: 'Sentinel', phase: 'check', timeout: TIMEOUT.call }).catch(() => {
      this.#sentinels.push(this.#sentinels.shift());
    });
    this.#answeredAt = now();
    this.#lookup = undefined;
  }
}
