import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { startPgBouncer } from '../../harness/daemons';
import { Proxy } from '../../harness/proxy';
import { sleep, times, track } from '../support/core';
import { clusterOf, idsOn, postgres, serversFor } from '../support/databases';
import { isInstalled } from '../support/servers';

const PATIENT = { pool: { acquisitionTimeout: 50_000 } };

/** Starts a transaction that inserts 1. `ids` are the transaction ids of its runs. */
function begin(db, statement = 'insert into items values (1)') {
  const ids = [];
  const outcome = db
    .transaction(async (client) => {
      ids.push(
        (await client.query(statement).then(() => client.query('select txid_current_if_assigned() as id'))).rows[0].id,
      );
    })
    .then(
      () => 'done',
      (error) => error.code,
    )
    .then((how) => `${how} after ${ids.length}`);
  return { ids, outcome };
}

/** Has a server give out `id` to a transaction that commits. */
async function reuse(server, id) {
  const next = async () =>
    Number((await server.admin('insert into items values (0) returning txid_current() as id'))[0].id);
  for (let left = 50; left > 0 && (await next()) < Number(id); left--);
  expect(await server.admin(`select txid_status(${id}) as status`)).toEqual([{ status: 'committed' }]);
}

const onesOn = async (server) => (await idsOn(server)).filter((id) => id === 1).length;

describe('a COMMIT whose answer is lost, on one server', () => {
  let fleet, server;
  beforeAll(async () => {
    fleet = await postgres.start({ replicas: 0 });
    [server] = fleet.servers;
    // So that the log of an open transaction stays in memory.
    await server.admin(
      `alter system set wal_writer_delay = '10s'`,
      `alter system set bgwriter_delay = '10s'`,
      'select pg_reload_conf()',
    );
  });
  beforeEach(() => server.admin('delete from items'));
  afterAll(() => fleet.close());

  /** Cuts at COMMIT, and keeps the cluster from its server while `meanwhile` runs. */
  async function interrupt(when, meanwhile) {
    const door = await new Proxy(server.realPort).restore();
    onTestFinished(() => door.crash());
    const { db } = clusterOf(postgres, fleet.url([door]), PATIENT);
    const cut = door.cutAt('COMMIT', when, { silent: when === 'before' });
    const { ids, outcome } = begin(db);
    await cut;
    door.freeze();
    await meanwhile(ids[0]);
    door.crash();
    await door.restore();
    return [await outcome, await onesOn(server)];
  }
  const crash = () => server.stop().then(() => server.start());

  it('is found committed after a crash', async () => {
    expect(await interrupt('after', crash)).toEqual(['done after 1', 1]);
  });

  it('is found committed after a clean restart', async () => {
    const restart = () => server.sandbox.stop(server.process, 'SIGINT').then(() => server.start());
    expect(await interrupt('after', restart)).toEqual(['done after 1', 1]);
  });

  it('is not mistaken for a later transaction with its id after a crash', async () => {
    expect(await interrupt('before', (id) => crash().then(() => reuse(server, id)))).toEqual(['done after 2', 1]);
  });

  it('is not mistaken for one after a crash that the postmaster outlives', async () => {
    const killBackend = async (id) => {
      const [{ pid }] = await server.admin(`select pid from pg_stat_activity where backend_xid::text = '${id}'`);
      process.kill(pid, 'SIGKILL');
      const recovered = `select txid_current() where not exists (select from pg_stat_activity where pid = ${pid})`;
      await expect.poll(() => server.admin(recovered).catch(() => [])).toHaveLength(1);
      await reuse(server, id);
    };
    expect(await interrupt('before', killBackend)).toEqual(['done after 2', 1]);
  });

  it.each([1, 1000])('is unknown after two recoveries, with its id and %d rows in between', async (rows) => {
    const twice = async (id) => {
      await crash();
      await reuse(server, id);
      await server.admin(`insert into items select 0 from generate_series(1, ${rows})`);
      await crash();
    };
    expect(await interrupt('before', twice)).toEqual(['ERR_POOL_COMMIT_UNKNOWN after 1', 0]);
  });

  it('is unknown when no primary comes back in time', async () => {
    const { db } = clusterOf(postgres, fleet.url(), { pool: { acquisitionTimeout: 1500 } });
    onTestFinished(async () => void (await server.proxy.restore()));
    void server.proxy.cutAt('COMMIT', 'after').then(() => server.proxy.crash());
    expect(await begin(db).outcome).toBe('ERR_POOL_COMMIT_UNKNOWN after 1');
  });

  it('ends a backend that still holds the transaction, ahead of callers who wait for its locks', async () => {
    const { db } = clusterOf(postgres, fleet.url(), { pool: { max: 1 } });
    await server.admin('insert into items values (10)');
    const cut = server.proxy.cutAt('COMMIT', 'before', { silent: true });
    const clients = [];
    db.writer.on('connect', (client) => clients.push(client));
    const calls = times(3, () => begin(db, 'update items set id = id + 1').outcome);
    await cut;
    // The server does not learn of this.
    clients[0].connection.stream.destroy();
    expect([await Promise.all(calls), await idsOn(server)]).toEqual([
      ['done after 2', 'done after 1', 'done after 1'],
      [13],
    ]);
  });

  it('resolves if the transaction only read, and runs again if it notified', async () => {
    const { db } = clusterOf(postgres, fleet.url());
    void server.proxy.cutAt('COMMIT', 'before');
    expect(await begin(db, 'select 1').outcome).toBe('done after 1');
    void server.proxy.cutAt('COMMIT', 'before');
    expect(await begin(db, 'notify news').outcome).toBe('done after 2');
  });

  it('is not asked after when the server has refused it', async () => {
    await server.admin('create table once (id int unique deferrable initially deferred)', 'grant all on once to app');
    const { db } = clusterOf(postgres, fleet.url());
    expect(await begin(db, 'insert into once values (1), (1)').outcome).toBe('23505 after 1');
  });

  it.skipIf(!isInstalled('pgbouncer', 'pgbouncer'))(
    'is found out through PgBouncer, on either side of it',
    async () => {
      const bouncer = await startPgBouncer(server);
      const front = await new Proxy(bouncer.port).restore();
      onTestFinished(() => (front.crash(), bouncer.close()));
      const { db } = clusterOf(postgres, fleet.url([front]));
      const outcomes = [];
      for (const proxy of [front, server.proxy]) {
        for (const when of ['before', 'after']) {
          void proxy.cutAt('COMMIT', when);
          outcomes.push(await begin(db).outcome);
        }
      }
      expect([outcomes, await onesOn(server)]).toEqual([
        ['done after 2', 'done after 1', 'done after 2', 'done after 1'],
        4,
      ]);
    },
  );
});

describe('a COMMIT whose answer is lost, with a replica', () => {
  async function start(options?) {
    const { servers, url } = await serversFor(postgres, { replicas: 1, ...options });
    const { db } = clusterOf(postgres, url(), PATIENT);
    await db.ready();
    const [primary, replica] = servers;
    const disconnect = async () => {
      await replica.admin(`alter system set primary_conninfo = ''`, 'select pg_reload_conf()');
      await expect.poll(() => primary.admin('select from pg_stat_replication')).toEqual([]);
    };
    return { db, primary, replica, disconnect };
  }

  it.each([
    ['is found committed on a successor that has it', true, 'done after 1'],
    ['is not mistaken for a later transaction with its id on a successor that lacks it', false, 'done after 2'],
  ])('%s', async (_name, replicated, expected) => {
    const { db, primary, replica, disconnect } = await start();
    if (!replicated) await disconnect();
    const cut = primary.proxy.cutAt('COMMIT', 'after');
    const { ids, outcome } = begin(db);
    await cut;
    for (const { proxy } of [primary, replica]) proxy.crash();
    expect(await onesOn(primary)).toBe(1);
    if (replicated) await expect.poll(() => onesOn(replica)).toBe(1);
    await primary.stop();
    await replica.promote();
    await reuse(replica, ids[0]);
    await replica.proxy.restore();
    expect([await outcome, await onesOn(replica)]).toEqual([expected, 1]);
  });

  it('does not resolve before a synchronous replica has it, whoever ends the wait', async () => {
    const { db, primary, replica, disconnect } = await start({ synchronous: true });
    await disconnect();
    const cut = primary.proxy.cutAt('COMMIT', 'after');
    const call = track(begin(db).outcome);
    const waiting = `select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'`;
    await expect.poll(() => primary.admin(waiting)).toHaveLength(1);
    await cut;
    await sleep(500);
    expect([call.state, await onesOn(primary)]).toEqual(['pending', 1]);
    await replica.follow(primary);
    await expect.poll(() => call.value).toBe('done after 1');
  });
});
