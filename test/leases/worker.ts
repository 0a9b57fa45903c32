// Usage: worker.ts <store> <port> contend | <a key to hold>. Reports to its parent by messages.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { LeasePool } from 'spillway/leases';
import { stores } from './stores';

const [store, port, job] = process.argv.slice(2);
const { driver, close } = stores[store].connect(Number(port));
setTimeout(() => process.exit(1), 55_000).unref();

if (job === 'contend') {
  const pool = new LeasePool({ resources: ['one', 'two'], driver, acquisitionTimeout: '40s', driverTimeout: '10s' });
  const turns = [];
  process.send('ready');
  await once(process, 'message');
  for (let i = 0; i < 10; i++) {
    await pool.use(async (key, { token }) => {
      // The monotonic clock is the machine's, so processes can compare their readings.
      const from = Number(process.hrtime.bigint());
      await sleep(5);
      turns.push({ key, token, from, to: Number(process.hrtime.bigint()) });
    });
  }
  await pool.drain();
  process.send(turns);
} else {
  const pool = new LeasePool({ resources: [job], driver, ttl: 1500 });
  const task = (_, { token }) => process.send(token) && sleep(50_000, undefined, { ref: false });
  process.on('message', () => {});
  process.send(await pool.use(task).catch((error) => error.code));
}
close();
process.disconnect();
