// A pool of worker threads. One that crashes is replaced.
// Usage: npx tsx examples/worker-threads.ts
import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { Worker } from 'node:worker_threads';
import { Pool } from 'spillway';

const source = `
  const { parentPort } = require('node:worker_threads');
  const fibonacci = (n) => (n < 2 ? n : fibonacci(n - 1) + fibonacci(n - 2));
  parentPort.on('message', (n) => (n < 0 ? process.exit(1) : parentPort.postMessage(fibonacci(n))));`;

const workers = new Pool('workers', {
  create: () => new Worker(source, { eval: true, execArgv: [] }),
  destroy: (worker) => worker.terminate(),
  events: ['error', 'exit'],
  max: availableParallelism(),
});

function fibonacci(n: number): Promise<number> {
  return workers.use(async (worker, { signal }) => {
    worker.postMessage(n);
    // The signal aborts if the worker dies, so that this does not wait for ever.
    const [result] = await once(worker, 'message', { signal });
    return result;
  });
}

const results = await Promise.allSettled([20, -1, 25, 30].map(fibonacci));
console.log(results.map((result) => (result.status === 'fulfilled' ? result.value : 'crashed')).join(' '));
await workers.drain();
