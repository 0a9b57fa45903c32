import { setTimeout as sleep } from 'node:timers/promises';

/**
 * Runs `workers` loops of `query(number)` until stopped, and at most for `seconds` or `limit` queries. Each result is
 * `{ number, sent, at, server }` or `{ number, sent, at, error }`, in the order in which they ended.
 */
export function startLoad(query, { workers, pause = 0, seconds = 60, limit = 2e6 }) {
  const results = [];
  const pending = new Set();
  let until = performance.now() + seconds * 1000;
  let count = 0;
  const work = async () => {
    while (performance.now() < until && count < limit) {
      const result = { number: ++count, sent: performance.now() };
      pending.add(result);
      try {
        result.server = await query(result.number);
      } catch (error) {
        result.error = error;
      }
      pending.delete(result);
      results.push(Object.assign(result, { at: performance.now() }));
      if (pause > 0 || result.error) await sleep(pause || 10);
    }
  };
  const done = Promise.all(Array.from({ length: workers }, work));
  return {
    results,
    /** Gives the queries a second to finish, and tells how many hang. */
    async stop() {
      until = 0;
      await Promise.race([done, sleep(1000, undefined, { ref: false })]);
      return pending.size;
    },
  };
}

export const failures = (results) => results.filter((result) => result.error);

/** The longest that any query took, in milliseconds. */
export const slowest = (results) => results.reduce((most, { sent, at }) => Math.max(most, at - sent), 0);

/** The milliseconds from `since` to the first answer of `server` after it. */
export function timeToServe(results, server, since) {
  return (results.find((result) => result.server === server && result.at > since)?.at ?? Infinity) - since;
}
