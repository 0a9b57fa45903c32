import { Settings, type PoolOptions, type ResolvedPoolOptions } from '../../pool/internal.js';
import type { Dialect, MappedPool, Options, QueueLimit } from './dialect.js';

/** The settings of `writer` and `reader`, or of a pool that a library has made. */
export interface EndpointConfig {
  /** Ours, with the driver's pool options mapped in. pg's `min` and mysql2's `maxIdle` are only in `driverPool`. */
  pool: Partial<PoolOptions<unknown>>;
  /** Only if the user gave one, by any spelling. `Infinity` is no limit. */
  acquisitionTimeout: number | undefined;
  /** Whether that came from the driver's own option, so that its error should have the driver's words. */
  driverTimeout: boolean;
  /** Only if the user gave one, by any spelling. `Infinity` is no limit. */
  connectTimeout: number | undefined;
  /** The limit on waiting that the driver's options set, unless `maxWaiting` is given. */
  queue: QueueLimit | undefined;
  /** The driver's pool options as its own pool would show them, with the defaults filled in. */
  driverPool: Options;
  /** The options of one connection, without host and port. */
  driver: Options;
}

/** What the user set in our own spelling, which wins over the driver's. Durations have 0 for no limit. */
export interface OwnSettings {
  pool: Partial<ResolvedPoolOptions<unknown>>;
  acquisitionTimeout?: number;
  maxWaiting?: number;
}

const limitOf = (span: number | undefined): number | undefined => (span === 0 ? Infinity : span);

/** Also throws if the options contradict each other. Pools are made as roles are found, which would be too late. */
function resolve(pool: object): ResolvedPoolOptions<unknown> {
  return new Settings('pool', { ...pool, create: () => {} }, []).current;
}

/** Sorts the driver's `options` into those of a pool and of a connection, over `base` and under `own`. */
export function readEndpoint(
  dialect: Dialect,
  options: Options,
  own: OwnSettings,
  base?: EndpointConfig,
): EndpointConfig {
  const ofPool: Options = {};
  const driver: Options = { ...base?.driver };
  for (const [key, value] of Object.entries(options)) (dialect.pool?.keys.includes(key) ? ofPool : driver)[key] = value;

  const under = base?.pool ?? { min: 0, ...dialect.pool?.defaults };
  const max = (asked: number | undefined): number => own.pool.max ?? asked ?? resolve({ ...under, ...own.pool }).max;
  const mapped: MappedPool = dialect.pool?.read(ofPool, max) ?? { pool: {} };
  const pool: EndpointConfig['pool'] = {
    ...under,
    ...mapped.pool,
    ...(mapped.acquisitionTimeout !== undefined && { acquisitionTimeout: mapped.acquisitionTimeout }),
    ...(mapped.connectTimeout !== undefined && { creationTimeout: mapped.connectTimeout }),
    ...(own.pool as EndpointConfig['pool']),
  };
  // A library's small pool is not in conflict with the cluster's `min`.
  if (base !== undefined && pool.max !== undefined) pool.min = Math.min(Number(pool.min), Number(pool.max));

  const acquisitionTimeout = limitOf(own.acquisitionTimeout ?? mapped.acquisitionTimeout) ?? base?.acquisitionTimeout;
  const queue = own.maxWaiting !== undefined ? undefined : 'queue' in mapped ? mapped.queue : base?.queue;
  const settled = { pool: resolve(pool), acquisitionTimeout, queue };
  return {
    pool,
    acquisitionTimeout,
    driverTimeout:
      own.acquisitionTimeout === undefined && (mapped.acquisitionTimeout !== undefined || base?.driverTimeout === true),
    connectTimeout: limitOf(own.pool.creationTimeout ?? mapped.connectTimeout) ?? base?.connectTimeout,
    queue,
    driverPool: dialect.pool?.show(ofPool, settled, base?.driverPool) ?? {},
    driver,
  };
}
