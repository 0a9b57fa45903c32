import { Pool } from 'spillway';
import { limit, pooled, proxy, shared } from 'spillway/patterns';
import { describe, expect, it, vi } from 'vitest';
import { catchWarnings, fail, never, record, sleep, tick, times, track, useVirtualClock } from '../support/core';

useVirtualClock();

class Client {
  base = 10;
  async add(n) {
    return this.base + n;
  }
  divide(n, done) {
    setTimeout(() => (n === 0 ? done(new Error('by zero')) : done(null, Math.floor(this.base / n), this.base % n)), 10);
  }
}

const clients = () => new Pool({ create: () => new Client(), min: 0 });

describe('proxy and pooled', () => {
  it('call by promise, and release', async () => {
    const pool = clients();
    const client = proxy(pool);
    expect([await client.add(1), await proxy(shared(pool)).add(2), await pooled(pool, (c, n) => c.add(n))(3)]).toEqual([
      11, 12, 13,
    ]);
    await expect(client.missing()).rejects.toThrow('no method "missing"');
    expect(pool.stats()).toMatchObject({ lent: 0, size: 1 });
  });

  it('hold the resource until a trailing callback is called, and pass on all its results', async () => {
    const pool = clients();
    const done = vi.fn();
    proxy(pool).add(1, done);
    proxy(pool).divide(3, done);
    pooled(pool, (client, n, callback) => client.divide(n, callback))(0, done);
    await tick(5);
    expect(pool.borrowed).toBe(2);
    await tick(5);
    expect([pool.borrowed, done.mock.calls]).toEqual([0, [[null, 11], [null, 3, 1], [new Error('by zero')]]]);
    await pool.drain();
    proxy(pool).divide(1, done);
    await tick();
    expect(done.mock.lastCall[0].code).toBe('ERR_POOL_CLOSED');
  });

  it('is not taken for a promise, and borrows nothing to be printed', async () => {
    const pool = clients();
    const client = proxy(pool);
    expect([(await client) === client, JSON.stringify(client), String(client), pool.size]).toEqual([
      true,
      '{}',
      '[object Object]',
      0,
    ]);
    expect(() => proxy({})).toThrow('a Pool or a Balancer');
  });
});

describe('limit', () => {
  it('runs n at once, in order, and tells of its load', async () => {
    const limiter = limit(2);
    const events = record(limiter, 'saturated', 'unsaturated', 'idle');
    const started = [];
    times(5, (index) => limiter.run((n) => sleep(10, started.push(n)), index));
    await tick(10);
    expect([started, limiter.running, limiter.waiting]).toEqual([[0, 1, 2, 3], 2, 1]);
    await tick(20);
    expect(events.flat()).toEqual(['saturated', 'unsaturated', 'idle']);
  });

  it('does not wait for a callback from a promise function with an optional parameter', async () => {
    const tasks = [async (n, options) => void options?.(n), (n, options) => Promise.resolve(void [n, options])];
    expect(await Promise.all(tasks.map((task) => limit(1).run(task, 1)))).toEqual([undefined, undefined]);
    const pool = clients();
    await new Promise((resolve) => pooled(pool, (client, n, options) => Promise.resolve(void options))(1, resolve));
    expect(pool.borrowed).toBe(0);
  });

  it('takes tasks and callers in either style', async () => {
    const limiter = limit('1');
    const done = vi.fn();
    expect(await limiter.run((a, b, callback) => callback(null, a + b), 1, 2)).toBe(3);
    await expect(limiter.run(fail('no'))).rejects.toThrow('no');
    limiter.run(async (n) => n, 4, done);
    await tick();
    expect(done.mock.calls).toEqual([[null, 4]]);
    expect(() => limit(0)).toThrow('whole number of 1 or more');
  });

  it.each([
    [undefined, 'pending', 0],
    [{ acquisitionTimeout: '1s', leakDetectionThreshold: '1s' }, 'rejected', 1],
  ])('with %o leaves a waiter %s after an hour', async (options, state, reports) => {
    const warnings = catchWarnings();
    const limiter = limit(1, options);
    const calls = times(2, () => track(limiter.run(never)));
    await tick(3_600_000);
    expect([calls[1].state, warnings.length]).toEqual([state, reports]);
  });
});
