import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { LeasePool } from 'spillway/leases';
import { expect, it } from 'vitest';

it('shows no event or timer of one caller the async context of another', async () => {
  const storage = new AsyncLocalStorage();
  const pool = new LeasePool({ resources: ['a'] });
  const seen = new Set();
  const note = () => seen.add(storage.getStore());
  const first = await storage.run('first', () => pool.lease());
  pool.on('stats', note);
  const waiting = storage.run('second', () => pool.lease({ ttl: 500, onPosition: note }));
  await storage.run('first', () => first.release());
  const { signal } = await waiting;
  signal.addEventListener('abort', note);
  await once(signal, 'abort');
  expect([...seen]).toEqual([undefined]);
});
