import type { Hook } from '../base/hooks.js';
import { bound, callable, count, duration, flag, oneOf, readOptions, text } from '../base/input.js';
import type { Duration, Numeric, Readers } from '../base/input.js';
import type { Pool } from '../pool/internal.js';

/** The options of a `Balancer` over pools of `T` whose `create` takes the arguments `A`. */
export interface BalancerOptions<T = unknown, A extends readonly unknown[] = readonly unknown[]> {
  /** Appears in debug lines, errors and metrics. Default: generated. */
  name?: string;
  /** Tells whether a pool's server is well. It runs on every member, up or down, full or not. Default: none. */
  check?: Hook<Pool<T, A>>;
  /** The time between checks, and the longest between probes. Default: 1000 ms. Off, only down members are probed. */
  checkInterval?: Duration;
  /** The deadline of `check`. Default: 1000 ms. */
  checkTimeout?: Duration;
  /** The failed checks in a row that take a member down. Default: 2. */
  fall?: Numeric;
  /** The passed probes in a row that bring a member up; one is enough while none is up. Default: 2. */
  rise?: Numeric;
  /** One deadline over an acquire, whichever members it tries. Default: 10000 ms. */
  acquisitionTimeout?: Duration;
  /** The most callers that wait for a release or a recovery; more get a `QueueFullError`. Default: `Infinity`. */
  maxWaiting?: Numeric;
  /** Picks the errors of creations and of `use` tasks that take a member down. Default: those of creations. */
  isDown?: (error: Error, source: 'create' | 'use') => boolean;
  /** With every member down: reject at once, or wait until the deadline. Default: `'fail'`. */
  whenDown?: 'fail' | 'wait';
  /** Whether to use the next tier when the one in use is full. Default: `false`. */
  overflow?: boolean;
  /** Whether to return to a better tier when it recovers. Default: `true`. */
  failback?: boolean;
  /** Revokes the loans of a member that has been down this long. Default: 0 ms, off. */
  revokeAfter?: Duration;
}

export interface Policy {
  name: string;
  check?: (pool: never) => unknown;
  checkInterval: number;
  checkTimeout: number;
  fall: number;
  rise: number;
  acquisitionTimeout: number;
  maxWaiting: number;
  isDown: (error: Error, source: 'create' | 'use') => boolean;
  whenDown: 'fail' | 'wait';
  overflow: boolean;
  failback: boolean;
  revokeAfter: number;
}

export const BALANCER_READERS: Readers<Policy> = {
  name: text,
  check: callable,
  checkInterval: duration,
  checkTimeout: duration,
  fall: count(1),
  rise: count(1),
  acquisitionTimeout: duration,
  maxWaiting: bound(0),
  isDown: callable,
  whenDown: oneOf('fail', 'wait'),
  overflow: flag,
  failback: flag,
  revokeAfter: duration,
};

/** Other balancers' spellings. */
const ALIASES = {
  validate: 'check',
  healthCheck: 'check',
  interval: 'checkInterval',
  restoreNodeTimeout: 'checkInterval',
  removeNodeErrorCount: 'fall',
  timeout: 'acquisitionTimeout',
  acquireTimeout: 'acquisitionTimeout',
  acquireTimeoutMillis: 'acquisitionTimeout',
};

export const DEFAULT_CHECK_INTERVAL = 1000;

let unnamed = 0;

export function readPolicy(options: unknown): Policy {
  const given = readOptions('Balancer', options, BALANCER_READERS, ALIASES);
  return {
    name: given.name ?? `balancer-${++unnamed}`,
    checkInterval: DEFAULT_CHECK_INTERVAL,
    checkTimeout: 1000,
    fall: 2,
    rise: 2,
    acquisitionTimeout: 10_000,
    maxWaiting: Infinity,
    isDown: (_error, source) => source === 'create',
    whenDown: 'fail',
    overflow: false,
    failback: true,
    revokeAfter: 0,
    ...given,
  };
}
