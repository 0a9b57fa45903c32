import { spawn } from 'node:child_process';
import { Kysely, MysqlDialect, PostgresDialect, sql } from 'kysely';
import * as mysqlAdapter from 'spillway/mysql';
import * as pgAdapter from 'spillway/pg';
import { onTestFinished } from 'vitest';
import { waitUntil } from '../../harness/sandbox';
import { times } from './core';
import { postgres } from './databases';

/** Servers with the table `marks`, whose rows hold numbers that only grow. */
export async function startWithMarks(kind, options?) {
  const fleet = await kind.start(options);
  await fleet.servers[0].admin(
    'create table marks (id int primary key, n bigint not null)',
    `insert into marks values ${times(200, (id) => `(${id}, 0)`)}`,
    kind === postgres ? 'grant all on marks to app' : 'select 1',
  );
  for (const server of fleet.servers)
    await waitUntil('the marks', async () => (await server.admin('select * from marks')).length);
  return fleet;
}

let last = 0;

/** The next write to row `id`, and the read that must see it. */
export const markOf = (kind, id = 0, n = ++last) => ({
  n,
  write: `update marks set n = ${n} where id = ${id}`,
  read: `select n, ${kind.serverName} as server from marks where id = ${id}`,
});

/** Runs `task` on a borrowed connection. */
export async function borrowing(kind, pool, task) {
  const client = await kind.connect(pool);
  try {
    return await task(client);
  } finally {
    client.release();
  }
}

export const rowsOf = (kind, result) => (kind === postgres ? result.rows : result);

/** A single connection, made as a library makes it. */
export async function libraryClient(kind, db, host) {
  const client =
    kind === postgres
      ? new (pgAdapter.driverFor(db).Client)({ host })
      : mysqlAdapter.driverFor(db).createConnection({ host });
  client.on('error', () => {});
  await new Promise((resolve, reject) => client.connect((error) => (error ? reject(error) : resolve(client))));
  return client;
}

/** The ways to write and then read. Each makes one worker's function, which gives the rows of the read. */
export const ways = {
  directly:
    (kind, db) =>
    async ({ write, read }) => {
      await kind.query(db.writer, write);
      return kind.query(db.reader, read);
    },

  'with callbacks':
    (kind, db) =>
    ({ write, read }) =>
      new Promise((resolve, reject) =>
        db.writer.query(write, (error) => {
          if (error) return reject(error);
          db.reader.query(read, (error, result) => (error ? reject(error) : resolve(rowsOf(kind, result))));
        }),
      ),

  'on released connections':
    (kind, db) =>
    async ({ write, read }) => {
      await borrowing(kind, db.writer, (client) => kind.query(client, write));
      return borrowing(kind, db.reader, (client) => kind.query(client, read));
    },

  'on connections that were borrowed first':
    (kind, db) =>
    ({ write, read }) =>
      borrowing(kind, db.reader, (reader) =>
        borrowing(kind, db.writer, async (writer) => {
          await kind.query(writer, write);
          return kind.query(reader, read);
        }),
      ),

  'in transactions':
    (kind, db) =>
    async ({ write, read }) => {
      await db.transaction((client) => client.query(write));
      return borrowing(kind, db.reader, async (client) => {
        await kind.query(client, 'begin');
        return kind.query(client, read).finally(() => kind.query(client, 'commit'));
      });
    },

  'through the clients of driverFor': async (kind, db) => {
    const [writer, reader] = [await libraryClient(kind, db, 'writer'), await libraryClient(kind, db, 'reader')];
    return async ({ write, read }) => {
      await kind.query(writer, write);
      return kind.query(reader, read);
    };
  },

  'through Kysely': (kind, db) => {
    const Dialect = kind === postgres ? PostgresDialect : MysqlDialect;
    const [writer, reader] = [db.writer, db.reader].map((pool) => new Kysely({ dialect: new Dialect({ pool }) }));
    return async ({ write, read }) => {
      await sql.raw(write).execute(writer);
      return (await sql.raw(read).execute(reader)).rows;
    };
  },
};

/** Starts a second process with a cluster of its own. Gives a way that hands each read to it, with a token. */
export function byToken(kind, url) {
  const source = `import { createCluster } from '${kind.entry}';
    const db = createCluster(process.env.URL);
    const reader = db.reader.promise?.() ?? db.reader;
    process.on('message', async ({ n, read, after }) => {
      const result = await db.session(() => reader.query(read), { after });
      process.send({ n, rows: result.rows ?? result[0] });
    });`;
  const child = spawn(process.execPath, ['--input-type=module', '-e', source], {
    env: { ...process.env, URL: url },
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
  });
  onTestFinished(() => void child.kill());
  const waiting = new Map();
  child.on('message', ({ n, rows }) => waiting.get(n)(rows));
  return (_, db) =>
    async ({ n, write, read }, session) => {
      await kind.query(db.writer, write);
      child.send({ n, read, after: await session.token() });
      return new Promise((resolve) => waiting.set(n, resolve)).finally(() => waiting.delete(n));
    };
}

/**
 * Runs write-then-read pairs, each in a session of its own unless `sessions` is off, until there have been `count`
 * and `until()` holds. A pair may fail only if `mayFail`.
 */
export async function runPairs(kind, db, way, options) {
  const { count, workers = 8, sessions = true, mayFail = false, until = () => true } = options;
  const tally = { pairs: 0, stale: 0, failed: 0, servers: {} };
  const deadline = Date.now() + 150_000;
  let started = 0;
  const work = async (id) => {
    const pair = await way(kind, db);
    while ((started++ < count || !until()) && Date.now() < deadline) {
      const mark = markOf(kind, id);
      try {
        const [{ n, server }] = await (sessions ? db.session((session) => pair(mark, session)) : pair(mark));
        tally.pairs++;
        tally.stale += Number(Number(n) !== mark.n);
        tally.servers[server] = (tally.servers[server] ?? 0) + 1;
      } catch (error) {
        if (!mayFail) throw error;
        tally.failed++;
        started--;
      }
    }
  };
  await Promise.all(times(workers, work));
  return { ...tally, replicaShare: 1 - (tally.servers.db1 ?? 0) / tally.pairs };
}

async function alterReplicas({ servers }, change, undo) {
  await Promise.all(servers.slice(1).map(change));
  onTestFinished(async () => void (await Promise.all(servers.slice(1).map(undo))));
}

/** States of the replicas. Each lasts for one test, and gives the options that a cluster needs for it. */
export const conditions = {
  current: async () => ({}),
  '5 ms behind': (fleet, ms = 5) =>
    alterReplicas(
      fleet,
      (replica) => replica.setApplyDelay(ms),
      (replica) => replica.setApplyDelay(0),
    ),
  paused: (fleet) =>
    alterReplicas(
      fleet,
      (replica) => replica.pauseReplay(),
      (replica) => replica.resumeReplay(),
    ),
  'fed with synchronous_commit off': async () => ({ options: '-c synchronous_commit=off' }),
};

export const conditionsOf = (kind) => Object.keys(conditions).slice(0, kind === postgres ? 4 : 3);
