import type { Socket } from 'node:net';
import { invalid, readOptions, text } from '../base/input.js';
import type { LeaseDriver, LeaseGrant, LeaseRequest } from './driver.js';
import { unknownFormat } from './records.js';
import { ACQUIRE, DIGESTS, EXTEND, RELEASE } from './redis-scripts.js';
import { SentinelLookup } from './sentinel.js';

/** The part of an `ioredis` client that the driver uses. */
export interface RedisClient {
  readonly status: string;
  eval(script: string, keyCount: number, ...args: string[]): Promise<unknown>;
  evalsha(digest: string, keyCount: number, ...args: string[]): Promise<unknown>;
  duplicate(): Subscriber;
}

interface Subscriber {
  readonly stream?: Pick<Socket, 'unref'>;
  on(event: 'error' | 'message' | 'ready' | 'connect', listener: () => void): unknown;
  connect(): Promise<unknown>;
  subscribe(channel: string): Promise<unknown>;
  disconnect(): void;
}

/** The options of a `RedisDriver`. */
export interface RedisDriverOptions {
  /** Starts the Redis key of every resource. Redis Cluster needs a hash tag in it. Default: `'{spillway}:lease:'`. */
  prefix?: string;
}

/** Keeps leases in Redis, by atomic scripts and on the server's clock. The client stays the caller's to close. */
export class RedisDriver implements LeaseDriver {
  readonly #client: RedisClient;
  readonly #prefix: string;
  readonly #sentinels: SentinelLookup<RedisClient> | undefined;
  /** The holders that got their lease from a new master while the client was left on the old one. */
  readonly #grantedAfterFailover = new Set<string>();

  constructor(client: RedisClient, options?: RedisDriverOptions) {
    if (typeof client?.evalsha !== 'function' || typeof client.duplicate !== 'function') {
      throw invalid(
        'The first argument of RedisDriver',
        client,
        'a client from the package "ioredis" (npm install ioredis)',
      );
    }
    this.#client = client;
    this.#sentinels = SentinelLookup.of(client);
    this.#prefix =
      readOptions<{ prefix: string }>('RedisDriver', options, { prefix: text }).prefix ?? '{spillway}:lease:';
  }

  async acquire({ holder, order, candidates }: LeaseRequest): Promise<LeaseGrant> {
    const { status } = this.#client;
    // ioredis would keep the request and send it later, for a caller who has left.
    if (['reconnecting', 'close', 'end'].includes(status))
      throw new Error(`Redis is not connected (the client's status is "${status}")`);
    const keys = candidates.map(({ key }) => key);
    const args = [holder, order, ...candidates.map(({ ttl }) => String(ttl))];
    const moved = this.#sentinels && (await this.#sentinels.masterHasMoved());
    const [index, value] = (await this.#run(ACQUIRE, keys, args, moved)) as [number | string, string];
    if (Number(index) === 0) return { retryIn: Number(value) / 1000 };
    if (moved) this.#grantedAfterFailover.add(holder);
    return { key: keys[Number(index) - 1]!, token: Number(value) };
  }

  async extend(key: string, holder: string, ttl: number): Promise<boolean> {
    // Renewals are at least a twentieth of the ttl apart, so that each has an answer of its own.
    const moved = this.#sentinels && (await this.#sentinels.masterHasMoved(ttl / 20));
    // The new master may never have heard of this lease, or of its last renewals.
    if (moved && !this.#grantedAfterFailover.has(holder)) return false;
    return Number(await this.#run(EXTEND, [key], [holder, String(ttl)], moved)) === 1;
  }

  async release(key: string, holder: string): Promise<boolean> {
    this.#grantedAfterFailover.delete(holder);
    const moved = this.#sentinels && (await this.#sentinels.masterHasMoved());
    return Number(await this.#run(RELEASE, [key], [holder, this.#channel], moved)) === 1;
  }

  /** Opens one more connection, which does not keep the process alive. */
  watch(onRelease: () => void): () => void {
    const subscriber = this.#client.duplicate();
    const ignore = (): void => {};
    subscriber.on('error', ignore);
    subscriber.on('message', onRelease);
    subscriber.on('connect', () => subscriber.stream?.unref());
    // A release may have gone unheard before each subscription.
    subscriber.on('ready', () => void subscriber.subscribe(this.#channel).then(onRelease, ignore));
    // Needed with `lazyConnect`, and refused otherwise.
    subscriber.connect().catch(ignore);
    return () => subscriber.disconnect();
  }

  get #channel(): string {
    return `${this.#prefix}released`;
  }

  async #run(script: string, keys: string[], args: string[], moved: boolean | undefined): Promise<unknown> {
    const all = [...keys.map((key) => this.#prefix + key), ...args];
    const send = (client: RedisClient): Promise<unknown> =>
      client.evalsha(DIGESTS.get(script)!, keys.length, ...all).catch((error: Error) => {
        if (!error.message.startsWith('NOSCRIPT')) throw error;
        return client.eval(script, keys.length, ...all);
      });
    try {
      return await (moved ? this.#sentinels!.onMaster(send) : send(this.#client));
    } catch (error) {
      throw this.#explain(error as Error);
    }
  }

  #explain(error: Error): Error {
    const version = /lease format (.*?);/.exec(error.message)?.[1];
    if (version !== undefined) return unknownFormat(version);
    if (!error.message.startsWith('CROSSSLOT')) return error;
    const why = `Redis Cluster needs all of a pool's keys in one slot, and the prefix "${this.#prefix}" has no hash tag`;
    return new Error(`${why}. Put a part of it in braces, as in "{spillway}:lease:"`, { cause: error });
  }
}
