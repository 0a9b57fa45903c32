import { createHash } from 'node:crypto';
import type { Socket } from 'node:net';
import { invalid, readOptions, text } from '../base/input.js';
import type { LeaseDriver, LeaseGrant, LeaseRequest } from './driver.js';
import { FORMAT, unknownFormat } from './records.js';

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
  /** Starts the Redis key of every resource. Default: `'{spillway}:lease:'`. */
  prefix?: string;
}

// Times are microseconds on the server's clock, which a Lua number holds exactly but prints with an exponent.
const PRELUDE = `
local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]
local function digits(number) return string.format('%.0f', number) end
local function ending(ttl) return ttl == '0' and '0' or digits(now + ttl * 1000) end
local function read(key)
  local fields = redis.call('HMGET', key, 'format', 'token', 'holder', 'until')
  if fields[1] and fields[1] ~= '${FORMAT}' then error('lease format ' .. fields[1] .. ';') end
  local ends = fields[4] == '0' and math.huge or tonumber(fields[4]) or 0
  return tonumber(fields[2]) or 0, ends > now and fields[3], ends
end`;

/** ARGV: holder, order, and a ttl for each key. Gives the number of a key and its token, or 0 and a wait. */
const ACQUIRE = `${PRELUDE}
local best, bestToken, bestEnds
local soonest = math.huge
for index, key in ipairs(KEYS) do
  local token, holder, ends = read(key)
  if holder == ARGV[1] then return { index, digits(token) } end
  if holder then
    soonest = math.min(soonest, ends)
  elseif not best or (ARGV[2] == 'lru' and ends < bestEnds) then
    best, bestToken, bestEnds = index, token, ends
  end
end
if not best then return { 0, soonest == math.huge and 'Infinity' or digits(soonest - now) } end
-- No lower than the time, so that tokens go on growing after the server has lost its data.
local token = digits(math.max(bestToken + 1, now))
redis.call('HSET', KEYS[best], 'format', '${FORMAT}', 'token', token, 'holder', ARGV[1], 'until', ending(ARGV[best + 2]))
return { best, token }`;

const IF_HOLDER = `${PRELUDE}
if select(2, read(KEYS[1])) ~= ARGV[1] then return 0 end`;

/** ARGV: holder, ttl. */
const EXTEND = `${IF_HOLDER}
redis.call('HSET', KEYS[1], 'until', ending(ARGV[2]))
return 1`;

/** ARGV: holder, channel. A user that may not publish still releases; the waiters poll. */
const RELEASE = `${IF_HOLDER}
redis.call('HDEL', KEYS[1], 'holder')
redis.call('HSET', KEYS[1], 'until', digits(now))
redis.pcall('PUBLISH', ARGV[2], '')
return 1`;

const DIGESTS = new Map(
  [ACQUIRE, EXTEND, RELEASE].map((script) => [script, createHash('sha1').update(script).digest('hex')]),
);

/** Keeps leases in Redis, by atomic scripts and on the server's clock. The client stays the caller's to close. */
export class RedisDriver implements LeaseDriver {
  readonly #client: RedisClient;
  readonly #prefix: string;

  constructor(client: RedisClient, options?: RedisDriverOptions) {
    if (typeof client?.evalsha !== 'function' || typeof client.duplicate !== 'function') {
      throw invalid(
        'The first argument of RedisDriver',
        client,
        'a client from the package "ioredis" (npm install ioredis)',
      );
    }
    this.#client = client;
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
    const [index, value] = (await this.#run(ACQUIRE, keys, args)) as [number | string, string];
    return Number(index) === 0
      ? { retryIn: Number(value) / 1000 }
      : { key: keys[Number(index) - 1]!, token: Number(value) };
  }

  async extend(key: string, holder: string, ttl: number): Promise<boolean> {
    return Number(await this.#run(EXTEND, [key], [holder, String(ttl)])) === 1;
  }

  async release(key: string, holder: string): Promise<boolean> {
    return Number(await this.#run(RELEASE, [key], [holder, this.#channel])) === 1;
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

  async #run(script: string, keys: string[], args: string[]): Promise<unknown> {
    const all = [...keys.map((key) => this.#prefix + key), ...args];
    try {
      return await this.#client.evalsha(DIGESTS.get(script)!, keys.length, ...all).catch((error: Error) => {
        if (!error.message.startsWith('NOSCRIPT')) throw error;
        return this.#client.eval(script, keys.length, ...all);
      });
    } catch (error) {
      const version = /lease format (.*?);/.exec((error as Error).message)?.[1];
      throw version === undefined ? error : unknownFormat(version);
    }
  }
}
