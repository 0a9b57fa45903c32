// Usage: node measure.js <subject> <workload>. Prints cycles per second.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { subjects, workloads } from './subjects.js';

const [name, workload] = process.argv.slice(2);
const { callers, cycles, checked = false } = workloads[workload];
const pool = await subjects[name](checked);

async function acquiring() {
  for (let i = 0; i < cycles; i++) {
    const resource = await pool.acquire();
    await undefined;
    pool.release(resource);
  }
}

const settled = Promise.resolve();
const task = () => settled;
async function using() {
  for (let i = 0; i < cycles; i++) await pool.use(task);
}

async function rateOver(milliseconds) {
  const caller = name.endsWith('.use') ? using : acquiring;
  const start = performance.now();
  let passes = 0;
  do {
    await Promise.all(Array.from({ length: callers }, caller));
    await nextTurn();
    passes++;
  } while (performance.now() - start < milliseconds);
  return (passes * callers * cycles * 1000) / (performance.now() - start);
}

await rateOver(300);
console.log(await rateOver(700));
process.exit();
