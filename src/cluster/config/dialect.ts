import type { PoolOptions, ResolvedPoolOptions } from '../../pool/internal.js';

/** Options by name, not yet checked. */
export type Options = Record<string, unknown>;

/** A limit on the callers that wait for a release, and the error of those who are over it. */
export interface QueueLimit {
  limit: number;
  error(): Error;
}

/** What a driver's pool options come to. A member is there only if the user set it. */
export interface MappedPool {
  pool: Partial<PoolOptions<unknown>>;
  /** Milliseconds, with 0 for no limit. */
  acquisitionTimeout?: number;
  /** Milliseconds, with 0 for no limit. */
  connectTimeout?: number;
  /** `undefined` under this key lifts a limit. */
  queue?: QueueLimit | undefined;
}

/** A pool's settings, once every way to give them has had its say. */
export interface SettledPool {
  pool: ResolvedPoolOptions<unknown>;
  acquisitionTimeout: number | undefined;
  queue: QueueLimit | undefined;
}

/** How a driver spells the options of its own pool. */
export interface PoolDialect {
  /** The options that are about the pool, and do not go to a connection. */
  keys: readonly string[];
  /** Where that pool's defaults differ from ours. */
  defaults: Partial<PoolOptions<unknown>>;
  /** Translates the options. `max` gives the size that will be in force, from the one that the options ask for. */
  read(options: Options, max: (asked: number | undefined) => number): MappedPool;
  /** The options as that pool would show them. `inherited` is what the cluster shows, for a library's pool. */
  show(options: Options, settled: SettledPool, inherited: Options | undefined): Options;
}

/** How one database spells its URLs and options. */
export interface Dialect {
  schemes: readonly string[];
  port: number;
  /** Where the driver connects if it is told nothing. */
  host?: string;
  /** The driver's own option for a URL. */
  urlOption: string;
  /** The driver's options that would do nothing or do harm here, each with what to use in its place. */
  foreign: Readonly<Record<string, string>>;
  /** The driver's options that a URL's remaining query parameters come to. */
  readParameters(parameters: Record<string, string>): Options;
  /** Rewrites what the driver tolerates in a URL into the strict form. */
  normalizeUrl?(url: string): string;
  /** What holds where neither the options nor the URL say: `host`, `port`, `tlsFallback` and the driver's options. */
  environment?(): Options;
  /** The driver's option for a Unix socket, which wins over `host`. */
  socketOption?: string;
  /** The options beside the address, `user`, `password`, `database` and `ssl` that say how to reach and log in. */
  loginKeys?: readonly string[];
  pool?: PoolDialect;
}

/** What an unset variable leaves in an option, as it is or through `Number`. Both drivers pass over it. */
export function isBlank(value: unknown): boolean {
  return value === undefined || value === null || value === '' || Number.isNaN(value);
}
