import { AsyncLocalStorage } from 'node:async_hooks';
import { Balancer, Pool } from 'spillway';
import { describe, expect, it } from 'vitest';
import { fleet, never, runScript, server, sleep } from '../support/core';

const run = (body, options?) => runScript(`import { Pool, Balancer } from 'spillway';\n${body}`, options);

describe('callbacks', () => {
  it('are taken by every method that returns a promise, and never run synchronously', async () => {
    const { balancer, A } = fleet({ A: 1 });
    const call = (target, method, ...args) =>
      new Promise((resolve) => {
        let returned = false;
        target[method](...args, (error, value) => resolve(returned ? (error ?? value) : 'too soon'));
        returned = true;
      });
    for (const target of [A.pool, balancer]) {
      const resource = await call(target, 'acquire');
      expect([resource.from, await call(target, 'destroy', resource)]).toEqual(['A', undefined]);
      expect(await call(await call(target, 'lease', { priority: 1 }), 'destroy')).toBeUndefined();
      expect(await call(target, 'use', () => 7)).toBe(7);
      expect(await call(target, 'use', () => Promise.reject(null), {})).toBeInstanceOf(Error);
      expect(await call(target, 'acquire', { timeout: 'x' })).toBeInstanceOf(TypeError);
    }
    for (const method of ['ready', 'clear', 'drain']) expect(await call(A.pool, method)).toBeUndefined();
    expect(await call(balancer, 'shutdown')).toBeUndefined();
  });

  it('run in their caller’s async context, as do tasks and repeated tasks', async () => {
    const storage = new AsyncLocalStorage();
    const { balancer, A } = fleet({ A: 1, B: 2 }, { pool: { max: 1 } });
    const held = await balancer.acquire();
    const viaCallback = (resolve) => balancer.lease((_, lease) => resolve(lease.release() && storage.getStore()));
    const seen = Promise.all([
      storage.run('callback', () => new Promise(viaCallback)),
      storage.run('task', () => balancer.use(() => storage.getStore())),
      storage.run('again', () => balancer.use((r) => (r.from === 'A' ? never() : storage.getStore()), { retry: 1 })),
    ]);
    storage.run('releaser', () => balancer.release(held));
    await sleep(10);
    storage.run('operator', () => balancer.markDown(A.pool));
    expect(await seen).toEqual(['callback', 'task', 'again']);
    await balancer.shutdown();
  });

  it('can release and acquire from inside themselves 100,000 times', async () => {
    const { pool } = server('db', { max: 1 });
    await new Promise((resolve) => {
      const step = (_, resource) => {
        pool.release(resource);
        if (pool.stats().acquired < 100_000) pool.acquire(step);
        else resolve();
      };
      pool.acquire(step);
    });
    expect(pool.stats()).toMatchObject({ acquired: 100_000, lent: 0 });
  });

  it('throw as ordinary uncaught exceptions, once, and leave no unhandled rejection', async () => {
    const { stdout } = await run(`
      process.on('uncaughtException', (error, origin) => console.log(origin, error.message, pool.borrowed));
      const pool = new Pool({ create: () => ({}), max: 1 });
      pool.acquire(() => { throw new Error('mine'); });
      pool.acquire({ timeout: 20 }, (error) => console.log(error.code));`);
    expect(stdout).toBe('uncaughtException mine 1\nERR_POOL_TIMEOUT\n');
  });
});

describe('the process', () => {
  it('ends while pools idle, back off, hang and probe', async () => {
    const { stdout } = await run(`
      const balancer = new Balancer({ check: () => false });
      for (const create of [() => ({}), () => Promise.reject(new Error()), () => new Promise(() => {})]) {
        balancer.add(new Pool({ create, creationTimeout: '1h', acquisitionTimeout: '1h' }));
      }
      console.log(await balancer.use(() => 'served'));`);
    expect(stdout).toBe('served\n');
  });

  it('lives while a caller awaits an acquire with no deadline, ready, destroy or drain', async () => {
    const { stdout } = await run(`
      let attempts = 0;
      const create = () => (++attempts % 3 ? Promise.reject(new Error()) : {});
      const pool = new Pool({ create, destroy: () => new Promise(() => {}), destructionTimeout: 20, min: 0, acquisitionTimeout: 0 });
      await pool.destroy(await pool.acquire());
      pool.resize({ min: 1 });
      await pool.ready();
      await pool.drain();
      console.log(pool.state);`);
    expect(stdout).toBe('closed\n');
  });

  it('tells the story of a failover under DEBUG', async () => {
    const { stderr } = await run(
      `const a = new Pool('a', { create: () => Promise.reject(new Error('refused')), min: 0 });
       await new Balancer().add(a).add(new Pool('b', { create: () => ({}) }), 2).use(() => 1);`,
      { env: { DEBUG: 'spillway:*' } },
    );
    expect(stderr).toMatch(
      /routing to Pool "a".*"a" is down: refused.*failover from priority 1 to 2.*"b": lent.*back/s,
    );
  });
});

it('does not spend the repeats of a task on resources that died together', async () => {
  const { balancer, A } = fleet({ A: 1 }, { pool: { min: 5 } });
  await A.pool.ready();
  const doomed = [...A.made];
  const task = (resource) => {
    if (!doomed.includes(resource)) return 'served';
    resource.emit('close');
    setImmediate(() => doomed.forEach((each) => each.emit('close')));
    throw new Error('reset');
  };
  expect(await balancer.use(task, { retry: 1 })).toBe('served');
  await balancer.shutdown();
});

it('holds a blocked event loop against no backend', async () => {
  // Each step needs the loop, as the round trips of a handshake do.
  const handshake = async () => {
    for (let step = 0; step < 3; step++) await sleep(20);
    return {};
  };
  const pool = new Pool({ create: handshake, min: 0 });
  const balancer = new Balancer({ check: handshake, fall: 1 }).add(pool);
  const failures = [];
  balancer.on('fail', (error) => failures.push(error));
  const call = balancer.use(() => 'served');
  await sleep(10);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3000);
  expect([await call, await sleep(100, failures)]).toEqual(['served', []]);
  await balancer.shutdown();
});
