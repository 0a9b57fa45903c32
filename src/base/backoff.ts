import pRetry from 'p-retry';
import { LONGEST_DELAY } from './clock.js';
import { inBackground } from './context.js';

/** Delays in milliseconds: the first is `min`, and each is `factor` times the last, up to `max`. */
export interface Backoff {
  readonly min: number;
  readonly max: number;
  readonly factor: number;
}

// p-retry is only ever shown this error, because it refuses to retry some kinds of the user's.
const AGAIN = new Error('Not yet');

/**
 * Follows a failure: waits, calls `attempt`, and repeats with growing delays until that answers `true` or the
 * returned function is called. `attempt` must not reject. It runs in no caller's async context, and does not keep the
 * process alive.
 */
export function retryWithBackoff(attempt: () => boolean | Promise<boolean>, backoff: Backoff): () => void {
  const controller = new AbortController();
  const step = async (number: number): Promise<void> => {
    // p-retry starts with no delay, so its first attempt stands for the failure that has just happened.
    if (number === 1 || !(await attempt())) throw AGAIN;
  };
  // p-retry has no jitter at its ceiling. A ceiling drawn for each outage keeps processes out of step there too.
  const ceiling = Math.max(backoff.min, backoff.max * (1 - Math.random() / 4));
  const options = {
    retries: Infinity,
    minTimeout: Math.max(1, backoff.min),
    maxTimeout: Math.min(Math.max(1, ceiling), LONGEST_DELAY),
    factor: backoff.factor,
    randomize: true,
    unref: true,
    signal: controller.signal,
  };
  inBackground(() => pRetry(step, options).catch(() => {}));
  return () => controller.abort(AGAIN);
}
