import type { Backoff } from '../base/backoff.js';
import type { Hook, HookCallback } from '../base/hooks.js';
import {
  badInput,
  bound,
  callable,
  count,
  duration,
  flag,
  invalid,
  numberThat,
  oneOf,
  period,
  readOptions,
  text,
  type Duration,
  type Numeric,
  type Readers,
} from '../base/input.js';

/** The callback of `create`. */
export interface CreateCallback<T> extends HookCallback<T> {
  /** Aborted when the creation times out or a forced drain cuts it short. */
  readonly signal: AbortSignal;
}

/** Where `A` is not known, any parameters will do. */
type CreateArguments<A extends readonly unknown[]> = number extends A['length'] ? never[] : [...A, UntypedCallback];

// The next three types let the resource type be inferred in both styles of `create`; test/types holds them to that.

/** The callback of a `create` that does not annotate it. Its last signature gives `CallsBack` nothing to infer from. */
export interface UntypedCallback {
  (error: Error | null | undefined, value?: unknown): void;
  (value?: unknown): void;
  /** Aborted when the creation times out or a forced drain cuts it short. */
  readonly signal: AbortSignal;
}

/** `A`, in a form that it is not inferred from. `NoInfer` cannot be spread. */
type Settled<A> = A extends infer Same extends readonly unknown[] ? Same : never;

/** Infers `T` from an annotated callback. The first signature keeps it from typing parameters, which would fix `T`. */
export interface CallsBack<T, A extends readonly unknown[]> {
  <Unused extends never[]>(...args: Unused): never;
  (...args: [...Settled<A>, (error: null, value?: T) => void]): unknown;
}

/** The options of a `Pool` of `T` whose `create` takes the arguments `A`. */
export interface PoolOptions<T, A extends readonly unknown[] = []> {
  /** Appears in debug lines, errors and metrics. Default: generated. */
  name?: string;
  /** Makes a resource from the pool's arguments. */
  create: ((...args: CreateArguments<A>) => T | PromiseLike<T> | void) | CallsBack<T, A>;
  /** Closes a resource. */
  destroy?: Hook<T>;
  /**
   * Runs before a resource that was not just created is lent. It passes unless it throws, times out, or answers a
   * falsy value other than `undefined`.
   */
  check?: Hook<T>;
  /** Runs on release, before reuse. If it throws or times out, the resource is destroyed. */
  reset?: Hook<T>;
  /** `use` destroys the resource when its task fails with an error that this picks. Default: none. */
  isBroken?: (error: Error) => boolean;
  /** The resources to keep, in use or not. Default: 2, or `max` if that is lower. */
  min?: Numeric;
  /** The most resources at once; may be `Infinity`. Default: 10, or `min` if that is higher. */
  max?: Numeric;
  /** A resource that emits one of these is destroyed at once. Default: `close`, `end`, `error` and `timeout`. */
  events?: readonly string[];
  /** The deadline of `create`. Default: 2000 ms. */
  creationTimeout?: Duration;
  /** The deadline of `destroy`. Default: 500 ms. */
  destructionTimeout?: Duration;
  /** The deadline of `check` and of `reset`. Default: 1000 ms. */
  checkTimeout?: Duration;
  /** One deadline over an acquire's queueing, checks and creation. Default: 10000 ms. */
  acquisitionTimeout?: Duration;
  /** A loan that is held longer is reported, once. Default: 30000 ms. */
  leakDetectionThreshold?: Duration;
  /** Whether to record each borrower's stack for leak reports. Default: `'auto'`, from the first leak on. */
  leakTrace?: boolean | 'auto';
  /** Whether to retry a failed creation with backoff; `false` gives the error to the caller. Default: `true`. */
  faultTolerance?: boolean;
  /** The delays between failed creations, before jitter. Default: from 50 ms, by a factor of 2, to 1000 ms. */
  backoff?: { min?: Duration; max?: Duration; factor?: Numeric };
  /** The spare resources to keep ready, within `max`. Default: 0. */
  minIdle?: Numeric;
  /** Resources above `min` and `minIdle` are destroyed after idling this long. Default: 30000 ms. */
  idleTimeout?: Duration;
  /** Skips `check` for a resource that was used or checked more recently than this. Default: 0 ms, never skip. */
  checkAfterIdle?: Duration;
  /** Runs `check` on idle resources this often. Default: 0 ms, off. */
  keepAliveInterval?: Duration;
  /** Retires a resource at this age, less up to a tenth of jitter, but never while lent. Default: 0 ms, off. */
  maxLifetime?: Duration;
  /** Retires a resource after this many loans. Default: 0, off. */
  maxUses?: Numeric;
  /** The most callers that wait for a release; more get a `QueueFullError`. Default: `Infinity`. */
  maxWaiting?: Numeric;
  /** The most creations in flight; there is only one while creation is failing. Default: `max`. */
  maxCreating?: Numeric;
  /** Which idle resource is lent: the last released or the first. Default: `'lifo'`. */
  order?: 'lifo' | 'fifo';
}

/** A pool's options with the defaults filled in. Durations are milliseconds, with 0 for "off". */
export interface ResolvedPoolOptions<T, A extends readonly unknown[] = readonly unknown[]> {
  readonly name: string;
  /** The arguments that `create` gets. */
  readonly args: A;
  readonly create: (...args: never[]) => unknown;
  destroy?(resource: T, callback: HookCallback): unknown;
  check?(resource: T, callback: HookCallback): unknown;
  reset?(resource: T, callback: HookCallback): unknown;
  readonly isBroken?: (error: Error) => boolean;
  readonly min: number;
  readonly max: number;
  readonly events: readonly string[];
  readonly creationTimeout: number;
  readonly destructionTimeout: number;
  readonly checkTimeout: number;
  readonly acquisitionTimeout: number;
  readonly leakDetectionThreshold: number;
  readonly leakTrace: boolean | 'auto';
  readonly faultTolerance: boolean;
  readonly backoff: Backoff;
  readonly minIdle: number;
  readonly idleTimeout: number;
  readonly checkAfterIdle: number;
  readonly keepAliveInterval: number;
  readonly maxLifetime: number;
  readonly maxUses: number;
  readonly maxWaiting: number;
  readonly maxCreating: number;
  readonly order: 'lifo' | 'fifo';
}

interface Bounds {
  min: number;
  max: number;
}

const BOUNDS: Readers<Bounds> = { min: count(0), max: bound(1) };

function readBackoff(value: unknown): Backoff {
  const factor = numberThat('a finite number of 1 or more', (n) => n >= 1 && n < Infinity);
  const given = readOptions<Backoff>('backoff', value, { min: period, max: period, factor });
  return Object.freeze({ ...settleBounds('backoff', given, { min: 50, max: 1000 }), factor: given.factor ?? 2 });
}

function readEvents(value: unknown, name: string): readonly string[] {
  if (!Array.isArray(value)) throw invalid(name, value, "an array of event names, such as ['close', 'error']");
  return Object.freeze([...new Set(value.map((event) => text(event, `Each name in ${name}`)))]);
}

export const POOL_READERS: Readers<Omit<ResolvedPoolOptions<unknown>, 'args'>> = {
  name: text,
  create: callable,
  destroy: callable,
  check: callable,
  reset: callable,
  isBroken: callable,
  ...BOUNDS,
  events: readEvents,
  creationTimeout: duration,
  destructionTimeout: duration,
  checkTimeout: duration,
  acquisitionTimeout: duration,
  leakDetectionThreshold: duration,
  leakTrace: oneOf<boolean | 'auto'>(true, false, 'auto'),
  faultTolerance: flag,
  backoff: readBackoff,
  minIdle: count(0),
  idleTimeout: duration,
  checkAfterIdle: duration,
  keepAliveInterval: duration,
  maxLifetime: duration,
  maxUses: bound(0),
  maxWaiting: bound(0),
  maxCreating: bound(1),
  order: oneOf('lifo', 'fifo'),
};

/** Other pools' spellings. */
export const POOL_ALIASES: Readonly<Record<string, string>> = {
  validate: 'check',
  validation: 'check',
  testOnBorrow: 'check',
  factory: 'create',
  dispose: 'destroy',
  connectionLimit: 'max',
  maxSize: 'max',
  size: 'max',
  minSize: 'min',
  acquireTimeout: 'acquisitionTimeout',
  acquireTimeoutMillis: 'acquisitionTimeout',
  connectionTimeoutMillis: 'acquisitionTimeout',
  timeout: 'acquisitionTimeout',
  createTimeout: 'creationTimeout',
  createTimeoutMillis: 'creationTimeout',
  destroyTimeout: 'destructionTimeout',
  destroyTimeoutMillis: 'destructionTimeout',
  idleTimeoutMillis: 'idleTimeout',
  softIdleTimeoutMillis: 'idleTimeout',
  reapIntervalMillis: 'idleTimeout',
  evictionRunIntervalMillis: 'idleTimeout',
  createRetryIntervalMillis: 'backoff',
  propagateCreateError: 'faultTolerance',
  maxLifetimeSeconds: 'maxLifetime',
  maxWaitingClients: 'maxWaiting',
  maxQueue: 'maxWaiting',
  queueLimit: 'maxWaiting',
  fifo: 'order',
};

const DEFAULTS = {
  destroy: undefined,
  check: undefined,
  reset: undefined,
  isBroken: undefined,
  events: Object.freeze(['close', 'end', 'error', 'timeout']),
  creationTimeout: 2000,
  destructionTimeout: 500,
  checkTimeout: 1000,
  acquisitionTimeout: 10_000,
  leakDetectionThreshold: 30_000,
  leakTrace: 'auto',
  faultTolerance: true,
  backoff: readBackoff({}),
  minIdle: 0,
  idleTimeout: 30_000,
  checkAfterIdle: 0,
  keepAliveInterval: 0,
  maxLifetime: 0,
  maxUses: 0,
  maxWaiting: Infinity,
  order: 'lifo',
} as const;

/** A bound that is not given yields to the one that is. */
function settleBounds(what: string, given: Partial<Bounds>, fallback: Bounds): Bounds {
  const min = given.min ?? Math.min(fallback.min, given.max ?? Infinity);
  const max = given.max ?? Math.max(fallback.max, min);
  if (min > max) throw badInput(`${what} option "min" (${min}) is above "max" (${max}). Lower min or raise max`);
  return { min, max };
}

/** Some pools take their hooks and their options as two objects. */
function looksLikeOptions(value: unknown): boolean {
  const keys = typeof value === 'object' && value !== null ? Object.keys(value) : [];
  return keys.includes('max') && keys.every((key) => key in POOL_READERS || key in POOL_ALIASES);
}

let unnamed = 0;

/** The options of a pool as they stand. `current` is frozen, and a resize replaces it. */
export class Settings<T> {
  current: ResolvedPoolOptions<T>;
  /** Starts every message about the pool. */
  readonly label: string;
  readonly #maxCreating: number | undefined;

  constructor(name: string | undefined, options: unknown, args: readonly unknown[]) {
    const given = readOptions('Pool', options, POOL_READERS, POOL_ALIASES);
    const create = callable<() => unknown>(given.create, 'Pool option "create"');
    const bounds = settleBounds('Pool', given, { min: 2, max: 10 });
    if (given.keepAliveInterval && given.check === undefined) {
      throw badInput(`Pool option "keepAliveInterval" (${given.keepAliveInterval}) has nothing to run. Add a "check"`);
    }
    if (create.length === 0 && looksLikeOptions(args[0])) {
      throw badInput('A second object is an argument for "create", which takes none. Put the options beside "create"');
    }
    this.#maxCreating = given.maxCreating;
    name = name === undefined ? (given.name ?? `pool-${++unnamed}`) : text(name, "A pool's name");
    this.current = { ...DEFAULTS, ...given, ...this.#limits(bounds), name, create, args };
    Object.freeze(this.current);
    this.label = `Pool "${name}"`;
  }

  /** Checks the argument of `resize` and applies it. */
  resize(bounds: unknown): void {
    const given = readOptions('resize', bounds ?? null, BOUNDS);
    this.current = Object.freeze({ ...this.current, ...this.#limits(settleBounds('resize', given, this.current)) });
  }

  #limits(bounds: Bounds): Bounds & { maxCreating: number } {
    return { ...bounds, maxCreating: this.#maxCreating ?? bounds.max };
  }
}
