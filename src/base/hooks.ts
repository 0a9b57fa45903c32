import pTimeout from 'p-timeout';
import { fairTimer, formatSpan } from './clock.js';
import { PoolError, TimeoutError, type TimeoutPhase } from './errors.js';

/** The callback of a hook: `(error, value)`, or a lone value that is plainly no error. */
export interface HookCallback<V = unknown> {
  (value?: V): void;
  (error: Error | null | undefined, value?: V): void;
}

/** A function of the user's. It returns a value, returns a promise, or declares the callback and calls it. */
export type Hook<S> = (subject: S, callback: HookCallback) => unknown;

type AnyFunction = (...args: never[]) => unknown;

interface Extras {
  /** Goes on the callback. */
  signal?: AbortSignal;
  /** Whether a returned promise is the answer even if it gives `undefined`. */
  promiseDecides?: boolean;
  /** Gets each value that the hook delivers after its first answer. */
  onSurplus?: (value: unknown) => void;
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

/** For what a function in callback style returns: a mysql2 query has one function, which throws, as `then` and `catch`. */
export function isPromise(value: unknown): value is Promise<unknown> {
  const { catch: onError } = (value ?? {}) as { catch?: unknown };
  return isThenable(value) && typeof onError === 'function' && onError !== value.then;
}

/** Calls a hook in the style that it declares. Gives its answer or a promise of it, and throws what it throws. */
export function callHook(hook: AnyFunction, args: readonly unknown[], extras: Extras = {}): unknown {
  const call = hook as (...args: unknown[]) => unknown;
  if (hook.length <= args.length) return call(...args);

  return new Promise((resolve, reject) => {
    const delivered = new Set<unknown>();
    let answered = false;
    const fail = (error: unknown): void => {
      answered = true;
      reject(error);
    };
    const succeed = (value: unknown): void => {
      if (!answered) resolve(value);
      else if (!delivered.has(value)) extras.onSurplus?.(value);
      answered = true;
      delivered.add(value);
    };
    const callback = (...answer: unknown[]): void => {
      if (answer.length === 1 && isPlainlyNoError(answer[0])) succeed(answer[0]);
      else if (answer[0]) fail(answer[0]);
      else succeed(answer[1]);
    };
    const padded = Array.from({ length: hook.length - 1 }, (_, index) => args[index]);
    try {
      const returned = call(...padded, Object.assign(callback, { signal: extras.signal }));
      // An async function that declares the callback and returns nothing has yet to call it.
      if (isPromise(returned))
        returned.then((value) => (value !== undefined || extras.promiseDecides) && succeed(value), fail);
    } catch (error) {
      fail(error);
    }
  });
}

/** Text and objects with a message are taken for errors, because older code reports failures that way. */
function isPlainlyNoError(value: unknown): boolean {
  if (value === null || value === undefined) return false;
  if (typeof value === 'string') return value === '';
  return typeof (value as { message?: unknown }).message !== 'string';
}

/** Whether a check's answer is a pass. */
export function passes(answer: unknown): boolean {
  return answer === undefined || Boolean(answer);
}

/** The error for a check whose answer is not a pass. */
export function checkFailed(owner: string, answer: unknown): PoolError {
  return new PoolError('ERR_POOL_CHECK_FAILED', `${owner}: check answered ${answer === '' ? "''" : String(answer)}`);
}

interface Deadline {
  /** Starts the error's message. */
  owner: string;
  phase: TimeoutPhase;
  /** Milliseconds; 0 is no deadline. */
  timeout: number;
  /** Ends the error's message. */
  hint?: string;
  /** Gives up at once, with the signal's reason. */
  signal?: AbortSignal;
}

const customTimers = {
  setTimeout: fairTimer as unknown as typeof setTimeout,
  clearTimeout: ((cancel?: () => void) => cancel?.()) as typeof clearTimeout,
};

/** Bounds the wait for a hook's answer. Blocked time does not count, and the timer holds no process. */
export function withDeadline<V>(answer: V | PromiseLike<V>, deadline: Deadline): Promise<V> {
  const { owner, phase, timeout, hint = '', signal } = deadline;
  // A promise of our own, because p-timeout would call a `cancel` method on the user's.
  const promise = new Promise<V>((resolve) => resolve(answer));
  // p-timeout leaves it unhandled when the signal is aborted already.
  promise.catch(() => {});
  return pTimeout(promise, {
    milliseconds: timeout || Infinity,
    customTimers,
    signal,
    fallback: () => {
      throw new TimeoutError(phase, `${owner}: ${phase} timed out after ${formatSpan(timeout)}${hint}`);
    },
  });
}
