import { inBackground } from './context.js';

/** The longest delay that `setTimeout` honours, in milliseconds. */
export const LONGEST_DELAY = 2 ** 31 - 1;

/** Monotonic milliseconds. */
export function now(): number {
  return performance.now();
}

/**
 * One turn of the event loop. Reading the clock costs as much as the rest of an acquire, so everything that
 * happens in a turn shares one stamp. Deadlines count from `end`, so that none fires early.
 */
export interface Moment {
  readonly start: number;
  /** Equal to `start` until the turn is over. */
  end: number;
}

// Taken now: a tick that an application's fake timers swallowed would stop every pool's deadlines for good.
const { nextTick } = process;

/** Runs a function after pending I/O, whether or not the application has faked its timers. */
export const nextTurn: (action: () => void) => unknown = setImmediate;

let current: Moment | undefined;
let followers: Array<() => void> = [];

/** The turn that is running. */
export function moment(): Moment {
  return current ?? beginTurn();
}

/** Runs `follower` once the running turn is over and its `end` is known. */
export function afterTurn(follower: () => void): void {
  moment();
  followers.push(follower);
}

function beginTurn(): Moment {
  const start = now();
  nextTick(endTurn);
  return (current = { start, end: start });
}

function endTurn(): void {
  if (current !== undefined) current.end = now();
  current = undefined;
  if (followers.length === 0) return;
  const due = followers;
  followers = [];
  for (const follower of due) follower();
}

/**
 * A timer that does not keep the process alive, and runs in no caller's async context. It fires early beyond
 * `LONGEST_DELAY`, so check the time.
 */
export function backgroundTimer(action: () => void, delay: number): NodeJS.Timeout {
  return inBackground(() => setTimeout(action, Math.min(Math.ceil(delay), LONGEST_DELAY)).unref());
}

const SLICES = 8;
/** A timer that is this many milliseconds late shows that the event loop was blocked. */
const LATE = 20;

/**
 * A background timer for judging a backend; returns the function that cancels it. It counts in slices, each worth
 * its nominal length however late it fires, so a blocked event loop uses up one slice at most. If the last slice is
 * late, one more lets the answers that arrived meanwhile be read.
 */
export function fairTimer(action: () => void, delay: number): () => void {
  const slice = Math.min(Math.ceil(delay / SLICES), LONGEST_DELAY);
  let left = delay;
  let timer: NodeJS.Timeout;
  const wait = (): void => {
    const step = Math.min(slice, left);
    const due = now() + step;
    left -= step;
    timer = backgroundTimer(() => {
      if (left > 0) wait();
      else if (now() - due > LATE) timer = backgroundTimer(action, slice);
      else action();
    }, step);
  };
  wait();
  return () => clearTimeout(timer);
}

/** Keeps the process alive until `promise` settles, because a caller awaits it. */
export function keepAlive<T>(promise: Promise<T>): Promise<T> {
  const timer = setInterval(() => {}, LONGEST_DELAY);
  return promise.finally(() => clearInterval(timer));
}

/** A span for people to read: `250 ms`, `42 s`. */
export function formatSpan(milliseconds: number): string {
  return milliseconds < 1000 ? `${Math.round(milliseconds)} ms` : `${Math.round(milliseconds / 100) / 10} s`;
}
