import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { LOOPBACK as host } from '../../harness/proxy';

/** Lets a test see how a promise ended, as a caller who logs or matches the error would. */
export const ending = (promise) =>
  promise.then(
    () => 'resolved',
    (error) => ({ message: error.message }),
  );

/** Lets what the pool has started, such as a close, come to its end. */
export const until = (condition) => expect.poll(condition, { timeout: 5000 }).toBe(true);

/** Records a pool's events in order, with connections numbered as they first appear. */
export function recordEvents(pool, names) {
  const connections = [];
  const describe = (value) => {
    if (value instanceof Error) return `error(${value.message})`;
    if (!value?.query) return value ? String(value) : '-';
    if (!connections.includes(value)) connections.push(value);
    return `#${connections.indexOf(value) + 1}`;
  };
  const events = [];
  for (const name of names) pool.on(name, (...values) => events.push([name, ...values.map(describe)].join(' ')));
  return events;
}

/**
 * Makes a test of each program: what it gives on `db.writer` equals what it gives on the driver's own pool. A program
 * gets `open(options)`, which makes the pool, and the server.
 */
export function compare(driver, programs) {
  let fleet;
  beforeAll(async () => void (fleet = await driver.start({ replicas: 1 })));
  afterAll(() => fleet?.close());

  const login = { user: 'app', password: 'secret', database: driver.database };
  const addresses = () => fleet.servers.map(({ port }) => ({ host, port }));
  const theirs = (options) => {
    const pool = driver.createPool({ ...login, ...addresses()[0], ...options });
    onTestFinished(() => void driver.endPool(pool).catch(() => {}));
    return pool;
  };
  const ours = (where) => (options) => {
    const db = driver.createCluster({ ...login, ...where(), ...options });
    onTestFinished(() => db.end({ force: true }));
    return db.writer;
  };
  const setups = { 'one host': ours(() => addresses()[0]), 'two hosts': ours(() => ({ hosts: addresses() })) };

  for (const [name, program] of Object.entries(programs)) {
    test(name, { timeout: 30_000 }, async () => {
      const expected = await program(theirs, fleet.servers[0]);
      expect(expected).toBeDefined();
      for (const [setup, open] of Object.entries(setups))
        expect(await program(open, fleet.servers[0]), setup).toEqual(expected);
    });
  }
}
