import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { afterAll, beforeAll, describe, it, vi } from 'vitest';
import { LOOPBACK, Proxy } from '../../harness/proxy';
import { waitUntil } from '../../harness/sandbox';
import { record, sleep, times } from './core';
import { databases, mysql, postgres } from './databases';

// For tests that run side by side, on default options. Each has proxies of its own, and may have a user of its own.

const warnings = [];
let made = 0;

/** For a test that changes the shared servers. It runs after the tests above it, and before those below. */
export const ALONE = { concurrent: false };

/** Defines concurrent tests for each database. They share the servers that `fleet` describes, if it is given. */
export function eachDatabase(fleet, define, { atOnce = 16 } = {}) {
  vi.setConfig({ maxConcurrency: atOnce, testTimeout: 120_000, hookTimeout: 120_000 });
  vi.spyOn(process, 'emitWarning').mockImplementation((message, { code } = {}) => {
    warnings.push({ message: String(message), code });
  });
  describe.for(databases)('$name', { concurrent: true }, (kind) => {
    if (!kind.present) return void it.skip('is not installed');
    const servers = [];
    let started;
    if (fleet) {
      beforeAll(async () => void servers.push(...(started = await kind.start(fleet)).servers));
      afterAll(() => started?.close());
    }
    define(kind, servers);
  });
}

export async function proxyTo(test, port) {
  const proxy = await new Proxy(port).restore();
  test.onTestFinished(() => proxy.crash());
  return proxy;
}

export const proxiesTo = (test, servers) => Promise.all(servers.map(({ realPort }) => proxyTo(test, realPort)));

export const addressOf = ({ port }) => ({ host: LOOPBACK, port });

export const loginTo = (kind) => ({
  user: 'app',
  password: 'secret',
  database: kind === postgres ? 'postgres' : 'test',
  ...(kind === mysql && { allowPublicKeyRetrieval: true }),
});

/** A cluster of whatever has a `port`, with shorthands. */
export function clusterOn(test, kind, hosts, options = {}) {
  const name = `test-${++made}`;
  const db = kind.createCluster({ name, hosts: hosts?.map(addressOf), ...loginTo(kind), ...options });
  test.onTestFinished(() => db.end({ force: true }));
  const value = async (target, expression) => (await kind.query(target, `select ${expression} as v`))[0].v;
  const where = (target) => value(target, kind.serverName);
  return {
    db,
    value,
    where,
    events: record(db, 'primary', 'up', 'down'),
    write: (id = ++made, target = db.writer) => kind.query(target, `insert into items values (${id})`),
    roles: () =>
      db
        .status()
        .map((host) => host.role)
        .join(' '),
    warnings: () => warnings.flatMap(({ message, code }) => (message.split(/[ :]/)[0] === name ? code : [])),
    /** The servers that answer some reads. */
    async readers(count = 6) {
      const names = new Set();
      for (let i = 0; i < count; i++) names.add(await where(db.reader));
      return [...names].sort().join(' ');
    },
    /** Leaves `count` idle connections in a pool. */
    async fill(pool, count) {
      for (const client of await Promise.all(times(count, () => kind.connect(pool)))) client.release();
    },
  };
}

/** Waits until every replica has what the first server has committed. */
export async function replicated([primary, ...replicas]) {
  const id = -++made;
  await primary.admin(`insert into items values (${id})`);
  for (const replica of replicas)
    await waitUntil('replication', async () => (await replica.admin(`select 1 from items where id = ${id}`)).length);
}

/** Makes a user like `app`, and gives its name. */
export async function newUser(kind, servers) {
  const user = `user${++made}`;
  const statements =
    kind === postgres
      ? [`create user ${user} password 'secret' in role app`]
      : [`create user ${user} identified by 'secret'`, `grant select, insert, execute on test.* to ${user}`];
  await servers[0].admin(...statements);
  await replicated(servers);
  return user;
}

/** A query that sleeps, and what tells which sessions of a server are running it. */
export function slowQuery(kind, seconds) {
  const tag = `slow_${++made}_query`;
  const sessions =
    kind === postgres
      ? `select pid as id from pg_stat_activity where state = 'active' and usename <> 'postgres' and query`
      : `select id from information_schema.processlist where user <> 'root' and info`;
  const running = async (server) => (await server.admin(`${sessions} like '%${tag}%'`)).map(({ id }) => id);
  return {
    tag,
    sql: `select ${kind.sleep(seconds)} as ${tag}, ${kind.serverName} as v`,
    running,
    started: (server) => waitUntil('the query', async () => (await running(server))[0], 30, 100),
  };
}

/**
 * Stands in for a server that cannot be had. `alter(chunk, client)` gives what the real one is sent in place of each
 * chunk of a client's, or answers the client itself and gives nothing.
 */
export async function standIn(test, server, alter) {
  const sockets = [];
  const listener = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host: LOOPBACK, port: server.realPort, noDelay: true });
    sockets.push(client, upstream);
    upstream.on('error', () => client.destroy()).pipe(client);
    client.on('error', () => {}).on('close', () => upstream.destroy());
    client.on('data', (chunk) => upstream.write(alter(chunk, client) ?? ''));
  });
  await once(listener.listen(0, LOOPBACK), 'listening');
  test.onTestFinished(() => {
    listener.close();
    for (const socket of sockets) socket.destroy();
  });
  return listener.address();
}

/** Runs `step` every `pause` milliseconds for `duration`, and gives its results. */
export async function during(duration, step, pause = 100) {
  const results = [];
  for (const end = performance.now() + duration; performance.now() < end; await sleep(pause))
    results.push(await step());
  return results;
}

/** The milliseconds that `action` takes. */
export async function timed(action) {
  const start = performance.now();
  await action();
  return performance.now() - start;
}

export const errorOf = (promise) =>
  promise.then(
    () => undefined,
    (error) => error,
  );
