import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, test } from 'vitest';
import { LOOPBACK as host, Proxy } from '../../harness/proxy';
import { drivers } from './drivers';
import { programs } from './programs';

const BURST = 'two queries at once';

const warmUp = ({ driver, pool }) => driver.query(pool, 'select 1');

/** Each brings its condition about, before the programs run. */
const LOGINS = {
  accepted: async () => {},
  'refused by a closed port after the first': async (context) => {
    await warmUp(context).finally(() => context.proxies.forEach((proxy) => proxy.refuse()));
  },
  'refused for the password after the first': async (context) => {
    const connection = await context.driver.connect(context.pool);
    await context.admin(context.driver.setPassword(context.user, 'changed')).finally(() => connection.release());
  },
  'refused at first': async (context) => {
    await warmUp(context).catch(() => {});
    await context.admin(context.driver.setPassword(context.user, 'secret'));
  },
  'limited to one': async () => {},
};

/** What the server is told before the pool exists. */
const BEFOREHAND = {
  'refused at first': (driver, user) => [driver.setPassword(user, 'other')],
  'limited to one': (driver, user) => [driver.limitUser(user, 1)],
};

/** The other hosts in our list. The driver's pool is given the primary alone. */
const HOSTS = {
  'one host': [],
  'three hosts': ['restore', 'restore'],
  'a dead and a silent replica': ['crash', 'freeze'],
};

const cross = (axes) =>
  Object.entries(axes).reduce(
    (cells, [axis, values]) => cells.flatMap((cell) => values.map((value) => ({ ...cell, [axis]: value }))),
    [{}],
  );

const CELLS = [
  ...cross({
    roundTrip: [2000, 1300, 100, 0],
    loginTime: [0, 3000],
    logins: Object.keys(LOGINS),
    hosts: ['one host', 'three hosts'],
  }),
  ...cross({
    roundTrip: [1300, 0],
    loginTime: [0, 3000],
    logins: ['accepted'],
    hosts: ['a dead and a silent replica'],
  }),
  ...cross({ roundTrip: [0], loginTime: [6000], logins: ['accepted'], hosts: Object.keys(HOSTS) }),
].map((cell, index) => ({ ...cell, index }));

const OPEN = {
  driver(driver, login, [primary]) {
    const pool = driver.createPool({ ...login, ...primary });
    return { pool, end: () => driver.endPool(pool) };
  },
  spillway(driver, login, addresses) {
    const db = driver.createCluster({ ...login, hosts: addresses.toReversed() });
    return { pool: db.writer, end: () => db.end({ force: true }) };
  },
};

let lastKey = 0;

/** Runs every program on one pool, with a user and proxies of its own, and gives each one's value or error. */
async function runCell(driver, servers, cell, open) {
  const key = ++lastKey;
  const user = `user${key}`;
  const admin = (...statements) => servers[0].admin(...statements);
  const states = ['restore', ...HOSTS[cell.hosts]];
  const proxies = await Promise.all(states.map((_, index) => new Proxy(servers[index].realPort).restore()));
  // Spreads the logins, so that the processor does not add to the times. By now every cell has its ports, so none
  // takes a port that another has closed.
  await sleep(2000 + cell.index * 400);
  for (const [index, proxy] of proxies.entries()) {
    proxy.delay(cell.roundTrip);
    proxy.loginDelay = cell.loginTime;
    await proxy[states[index]]();
  }
  await admin(...driver.createUser(user), ...(BEFOREHAND[cell.logins]?.(driver, user) ?? []));
  const addresses = proxies.map(({ port }) => ({ host, port }));
  const { pool, end } = open(driver, { user, password: 'secret', database: driver.database }, addresses);
  const context = { driver, pool, key, user, admin, proxies };
  const outcomes = {};
  const record = async (name, program) => {
    outcomes[name] = await program(context).then(
      (value) => ({ value }),
      (error) => ({ error: `${error.code}: ${error.message}` }),
    );
  };
  await record('the start', LOGINS[cell.logins]);
  // The order turns from cell to cell, so that each program meets a cold pool somewhere.
  const all = Object.entries(programs);
  const first = cell.index % all.length;
  const order = [...all.slice(first), ...all.slice(0, first)];
  // The wait for a second login, which is refused, would let the only connection time out before the rest.
  if (cell.logins.endsWith('after the first')) order.sort(([a], [b]) => Number(a === BURST) - Number(b === BURST));
  for (const [name, program] of order) await record(name, program);
  await end().catch(() => {});
  for (const proxy of proxies) proxy.crash();
  return outcomes;
}

describe.concurrent.each(drivers)('$name', (driver) => {
  let fleet;
  beforeAll(async () => {
    fleet = await driver.start();
    await driver.allowConnections(fleet.servers, 1000);
  }, 120_000);
  afterAll(() => fleet?.close());

  for (const cell of CELLS) {
    const { roundTrip, loginTime, logins, hosts } = cell;
    test(`round trip ${roundTrip} ms, login ${loginTime} ms, logins ${logins}, ${hosts}`, async ({ expect }) => {
      const run = (open) => runCell(driver, fleet.servers, cell, open);
      const [theirs, ours] = await Promise.all([run(OPEN.driver), run(OPEN.spillway)]);
      const succeeded = Object.keys(theirs).filter((name) => !theirs[name].error);
      // The comparison must not be empty. One program needs a second login, and a busy machine may cost the driver a first.
      const needed = Object.keys(programs).length - 2;
      expect(succeeded.filter((name) => name in programs).length, JSON.stringify(theirs)).toBeGreaterThanOrEqual(
        needed,
      );
      const pick = (outcomes) => Object.fromEntries(succeeded.map((name) => [name, outcomes[name]]));
      expect(pick(ours)).toEqual(pick(theirs));
    });
  }
});
