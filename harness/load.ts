import { setTimeout as sleep } from 'node:timers/promises';

/** One query: when it was sent and when it ended, and either what it gave or its error. */
export interface Result<T = unknown> {
  number: number;
  sent: number;
  at: number;
  server?: T;
  error?: Error & { code?: string };
}

export interface Load<T = unknown> {
  /** In the order in which they ended. */
  results: Result<T>[];
  /** Gives the queries a second to finish, and tells how many hang. */
  stop(): Promise<number>;
}

export interface LoadOptions {
  workers: number;
  pause?: number;
  seconds?: number;
  limit?: number;
}

/** Runs `workers` loops of `query(number)` until stopped, and at most for `seconds` or `limit` queries. */
export function startLoad<T>(
  query: (number: number) => Promise<T>,
  { workers, pause = 0, seconds = 60, limit = 2e6 }: LoadOptions,
): Load<T> {
  const results: Result<T>[] = [];
  const pending = new Set();
  let until = performance.now() + seconds * 1000;
  let count = 0;
  const work = async () => {
    while (performance.now() < until && count < limit) {
      const result: Omit<Result<T>, 'at'> = { number: ++count, sent: performance.now() };
      pending.add(result);
      try {
        result.server = await query(result.number);
      } catch (error) {
        result.error = error as Error;
      }
      pending.delete(result);
      results.push(Object.assign(result, { at: performance.now() }));
      if (pause > 0 || result.error) await sleep(pause || 10);
    }
  };
  const done = Promise.all(Array.from({ length: workers }, work));
  return {
    results,
    async stop() {
      until = 0;
      await Promise.race([done, sleep(1000, undefined, { ref: false })]);
      return pending.size;
    },
  };
}

export const failures = <T>(results: readonly Result<T>[]): Result<T>[] => results.filter((result) => result.error);

/** The longest that any query took, in milliseconds. */
export const slowest = (results: readonly Result[]): number =>
  results.reduce((most, { sent, at }) => Math.max(most, at - sent), 0);

/** The milliseconds from `since` to the first answer of `server` after it. */
export function timeToServe(results: readonly Result[], server: unknown, since: number): number {
  return (results.find((result) => result.server === server && result.at > since)?.at ?? Infinity) - since;
}
