import FakeTimers from '@sinonjs/fake-timers';
import { setImmediate as settle } from 'node:timers/promises';

/** A virtual clock and seeded jitter. It stops after each timer, so that the invariants can be checked there too. */
export function installVirtualTime(seed) {
  const clock = FakeTimers.install({
    toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'performance'],
  });
  const { random } = Math;
  Math.random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;

  const live = new Set();
  for (const [set, clear] of [
    ['setTimeout', 'clearTimeout'],
    ['setInterval', 'clearInterval'],
  ]) {
    const [start, stop] = [globalThis[set], globalThis[clear]];
    globalThis[set] = (action, ms) => {
      const timer = start(() => (live.delete(timer), action()), ms);
      live.add(timer);
      return timer;
    };
    globalThis[clear] = (timer) => (live.delete(timer), stop(timer));
  }

  return {
    settle,
    timers: () => clock.countTimers(),
    holdsProcess: () => [...live].some((timer) => timer.hasRef()),
    later: (ms, action) => void setTimeout(action, ms).unref(),
    async advance(ms, afterEach) {
      let over = false;
      setTimeout(() => (over = true), ms).unref();
      while (!over) {
        clock.next();
        await afterEach();
      }
    },
    uninstall() {
      Math.random = random;
      clock.uninstall();
    },
  };
}
