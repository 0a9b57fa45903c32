// Usage: node --expose-gc measure.js <case> [size]. Prints one figure.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Balancer, Pool } from 'spillway';

const create = () => ({});
const ignore = () => {};
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

async function filled(size) {
  const pool = new Pool({ create, min: size, max: size });
  await pool.ready();
  return pool;
}

async function cycle(source, count) {
  for (let i = 0; i < count; i++) source.release(await source.acquire());
}

/** Nanoseconds for each of the `operations` that `pass` performs, after a warm-up. */
async function cost(operations, pass) {
  let result;
  for (const budget of [400, 1000]) {
    const start = performance.now();
    let passes = 0;
    for (; performance.now() - start < budget; passes++) await pass().then(() => nextTurn());
    result = ((performance.now() - start) * 1e6) / (passes * operations);
  }
  return result;
}

function heapUsed() {
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

const mixedTerms = (index, signal) => ({
  priority: (index * 7) % 10,
  timeout: 60_000 + ((index * 7919) % 60_000),
  signal,
});

async function bytesPerWaiter(termsOf) {
  const pool = await filled(1);
  await pool.acquire();
  const before = heapUsed();
  for (let i = 0; i < 100_000; i++) pool.acquire(termsOf(i));
  return (heapUsed() - before) / pool.waiting;
}

const cases = {
  /** Mixed priorities and deadlines; every other waiter is aborted. */
  async waiters(size) {
    const pool = await filled(10);
    const release = (resource) => pool.release(resource);
    return cost(size, async () => {
      const controller = new AbortController();
      const terms = (index) => mixedTerms(index, index % 2 ? controller.signal : undefined);
      const calls = times(size, (index) => pool.acquire(terms(index)).then(release, ignore));
      controller.abort();
      await Promise.all(calls);
    });
  },

  /** Every resource is lent, and then every one is released. */
  async resources(size) {
    const pool = await filled(size);
    return cost(size, async () => {
      const held = [];
      for (let i = 0; i < size; i++) held.push(await pool.acquire());
      for (const resource of held) pool.release(resource);
    });
  },

  /** One tier, in which two pools have room and the rest are full or down in equal parts. */
  async pools(size) {
    const down = new Set();
    const balancer = new Balancer({ check: (pool) => !down.has(pool) });
    for (let i = 0; i < size; i++) {
      const pool = await filled(1);
      balancer.add(pool);
      if (i % (size / 2) === 0) continue;
      if (i % 2) await pool.acquire();
      else balancer.markDown(down.add(pool) && pool);
    }
    return cost(40_000, () => Promise.all(times(4, () => cycle(balancer, 10_000))));
  },

  plainWaiter: () => bytesPerWaiter(() => undefined),

  waiterWithTerms() {
    const { signal } = new AbortController();
    return bytesPerWaiter((index) => mixedTerms(index, signal));
  },

  /** The heap after one million cycles and after ten million more, with a failover and a failback in every 100,000. */
  async heap() {
    const [primary, replica] = [await filled(5), await filled(5)];
    const balancer = new Balancer({ checkInterval: 1 }).add(primary, 1).add(replica, 2);
    let failovers = 0;
    balancer.on('failover', () => failovers++);
    const run = async (rounds) => {
      for (let round = 0; round < rounds; round++) {
        const load = Promise.all(times(20, () => cycle(balancer, 5000)));
        balancer.markDown(primary);
        await load;
        while (!balancer.status()[0].up) await nextTurn();
      }
      return heapUsed();
    };
    return { before: await run(10), after: await run(100), failovers };
  },
};

console.log(JSON.stringify(await cases[process.argv[2]](Number(process.argv[3]))));
process.exit();
