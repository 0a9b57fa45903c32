import { inspect } from 'node:util';
import { Balancer, Pool } from 'spillway';
import { describe, expect, it } from 'vitest';
import { server, useVirtualClock } from '../support/core';

useVirtualClock();

const create = () => ({});

describe('pool options', () => {
  it('have the documented defaults', () => {
    expect(new Pool('p', { create }, 1, 2).opts).toEqual({
      name: 'p',
      args: [1, 2],
      create,
      min: 2,
      max: 10,
      events: ['close', 'end', 'error', 'timeout'],
      creationTimeout: 2000,
      destructionTimeout: 500,
      checkTimeout: 1000,
      acquisitionTimeout: 10_000,
      leakDetectionThreshold: 30_000,
      leakTrace: 'auto',
      faultTolerance: true,
      backoff: { min: 50, max: 1000, factor: 2 },
      minIdle: 0,
      idleTimeout: 30_000,
      checkAfterIdle: 0,
      keepAliveInterval: 0,
      maxLifetime: 0,
      maxUses: 0,
      maxWaiting: Infinity,
      maxCreating: 10,
      order: 'lifo',
    });
  });

  it.each([
    [{ max: 1 }, { min: 1, max: 1 }],
    [{ min: '20' }, { min: 20, max: 20 }],
    [
      { max: 'Infinity', min: undefined },
      { min: 2, max: Infinity },
    ],
    [
      { idleTimeout: '10 minutes', checkTimeout: ' 250 ' },
      { idleTimeout: 600_000, checkTimeout: 250 },
    ],
    [{ idleTimeout: Infinity }, { idleTimeout: 0 }],
    [{ backoff: { min: '2s' } }, { backoff: { min: 2000, max: 2000, factor: 2 } }],
  ])('read %o from an object that stays as it is', (given, expected) => {
    expect(new Pool(Object.freeze({ create, ...given })).opts).toMatchObject(expected);
  });

  it.each([
    [{ create: undefined }, '"create" must be a function, but it is undefined'],
    [{ max: 0 }, '"max" must be a whole number of 1 or more, or Infinity, but it is 0'],
    [{ min: '' }, '"min" must be a whole number of 0 or more, but it is ""'],
    [{ min: 1.5 }, 'but it is 1.5'],
    [{ min: 5, max: 2 }, '"min" (5) is above "max" (2)'],
    [{ idleTimeout: 'soon' }, '"idleTimeout" must be milliseconds'],
    [{ idleTimeout: '-1s' }, 'but it is "-1s"'],
    [{ idleTimeout: NaN }, 'but it is NaN'],
    [{ check: null }, '"check" must be a function, but it is null'],
    [{ order: 'random' }, '"order" must be "lifo" or "fifo"'],
    [{ events: 'close' }, '"events" must be an array'],
    [{ backoff: { min: 0 } }, 'backoff option "min" must be a finite duration above 0'],
    [{ keepAliveInterval: 5 }, 'Add a "check"'],
    [{ validate: create }, 'Did you mean "check"?'],
    [{ idleTimeoutMillis: 1 }, 'Did you mean "idleTimeout"?'],
    [{ maxUsse: 1 }, 'Did you mean "maxUses"?'],
    [{ password: 'secret' }, 'no option "password". The options are name, create'],
  ])('refuse %o', (given, message) => {
    expect(() => new Pool({ create, ...given })).toThrow(message);
  });
});

describe('bad input to methods', () => {
  it('rejects, and changes nothing', async () => {
    const { pool } = server();
    const bad = [
      [pool.acquire({ timeout: -1 }), '"timeout" must be'],
      [pool.acquire({ priority: NaN }), '"priority" must be a finite number'],
      [pool.lease({ signal: new AbortController() }), 'controller.signal'],
      [pool.acquire(500), 'acquire options must be an object'],
      [pool.acquire({}, 'done'), 'The callback must be a function'],
      [pool.destroy(), 'call drain()'],
      [pool.use(), 'The task of use must be a function'],
      [pool.use(create, { retry: 1 }), 'no option "retry"'],
      [pool.drain({ force: 1 }), '"force" must be true or false'],
    ];
    await Promise.all(bad.map(([call, message]) => expect(call).rejects.toThrow(message)));
    expect(() => new Pool({ create }, { max: 1 })).toThrow('Put the options beside');
    expect(() => pool.resize({ min: 3, max: 2 })).toThrow('is above');
    expect([pool.size, pool.waiting, pool.state, pool.opts.max]).toEqual([0, 0, 'open', 10]);
  });

  it('throws from a balancer, and changes nothing', () => {
    const [{ pool }, other] = [server('a'), server('b').pool];
    const balancer = new Balancer().add(pool, 0);
    expect(() => new Balancer({ fall: 0 })).toThrow('"fall" must be');
    expect(() => balancer.add({})).toThrow('must be a Pool');
    expect(() => balancer.add(pool, 2)).toThrow('use setPriority');
    expect(() => balancer.add(other, 'high')).toThrow('must be a finite number, but it is "high"');
    expect(() => balancer.setPriority(pool, Infinity)).toThrow('finite');
    expect(() => balancer.markDown(other)).toThrow('is not in this balancer');
    expect(balancer.status()).toMatchObject([{ name: 'a', priority: 0, up: true }]);
  });
});

it('prints a summary with no options, arguments or resources', async () => {
  const pool = new Pool('main', { create: (password) => ({ password }) }, 'secret');
  const balancer = new Balancer({ name: 'all' }).add(pool);
  await pool.acquire();
  expect(inspect([pool, balancer], { depth: null, showHidden: true })).toMatchInlineSnapshot(`
    "[
      Pool { name: 'main', state: 'open', size: 2, available: 1, borrowed: 1, waiting: 0 },
      Balancer { name: 'all', state: 'open', waiting: 0, members: [ 'main (1, up)' ] },
      [length]: 2
    ]"
  `);
});
