import { appendFileSync, chmodSync, cpSync, rmSync, writeFileSync } from 'node:fs';
import { cp } from 'node:fs/promises';
import { join } from 'node:path';
import pg from 'pg';
import { type Certificate, type Fleet, type FleetOptions, type Row, Server, type Servers, startFleet } from './fleet';
import { postgresPrograms } from './postgres-programs';
import { LOOPBACK } from './proxy';
import { type Sandbox, waitUntil } from './sandbox';

const SETTINGS = `
listen_addresses = '${LOOPBACK}'
unix_socket_directories = ''
fsync = off
shared_buffers = 16MB
wal_keep_size = 256MB
wal_retrieve_retry_interval = 100ms
`;

export class Postgres extends Server {
  /** The folder of the server's program. */
  programs = '';

  async start(): Promise<void> {
    const args = ['-D', this.sandbox.path(this.name), '-p', String(this.realPort), '-c', `cluster_name=${this.name}`];
    // SIGKILL would leak shared memory.
    const options = { port: this.realPort, signal: 'SIGQUIT' } as const;
    this.process = await this.sandbox.serve(join(this.programs, 'postgres'), args, options);
    await waitUntil(this.name, () => this.admin('select 1'));
    await this.proxy.restore();
  }

  admin(...statements: string[]): Promise<Row[]> {
    return runAsPostgres(this.realPort, statements);
  }

  async promote(): Promise<void> {
    await this.admin('select pg_promote()');
  }

  async follow(primary: Server): Promise<void> {
    await this.admin(`alter system set primary_conninfo = '${conninfo(primary)}'`, 'select pg_reload_conf()');
  }

  async setReadOnly(on: boolean): Promise<void> {
    await this.admin(`alter system set default_transaction_read_only = ${on}`, 'select pg_reload_conf()');
  }

  setSynchronous(on: boolean): Promise<void> {
    return this.#configure('synchronous_standby_names', on ? 'ANY 1 (*)' : '');
  }

  setApplyDelay(ms: number): Promise<void> {
    return this.#configure('recovery_min_apply_delay', String(ms));
  }

  async pauseReplay(): Promise<void> {
    await this.admin('select pg_wal_replay_pause()');
    await this.#until('the pause', `pg_get_wal_replay_pause_state() = 'paused'`);
  }

  async resumeReplay(): Promise<void> {
    await this.admin('select pg_wal_replay_resume()');
  }

  /** Takes a base backup by copying files, because the copy from npm has no `pg_basebackup`. */
  async rebuild(primary: Server): Promise<void> {
    const data = this.sandbox.path(this.name);
    await this.stop();
    rmSync(data, { recursive: true });
    const label = await asPostgres(primary.realPort, async (client) => {
      await client.query(`select pg_backup_start('rebuild', true)`);
      // The log comes by streaming. A file that vanishes meanwhile fails the copy, which then starts again.
      const filter = (path: string) => !/postmaster\.pid$|pg_wal.[\dA-F]{24}/.test(path);
      const copy = () => cp(this.sandbox.path(primary.name), data, { recursive: true, filter }).then(() => true);
      await waitUntil('a copy of the data', copy);
      return (await client.query('select labelfile from pg_backup_stop(false)')).rows[0].labelfile;
    });
    writeFileSync(join(data, 'backup_label'), label);
    writeFileSync(join(data, 'standby.signal'), '');
    appendFileSync(join(data, 'postgresql.auto.conf'), `primary_conninfo = '${conninfo(primary)}'\n`);
    chmodSync(data, 0o700);
    this.sandbox.handOver(this.name);
    await this.start();
  }

  async #configure(name: string, value: string): Promise<void> {
    await this.admin(`alter system set ${name} = '${value}'`, 'select pg_reload_conf()');
    await this.#until(name, `(select setting from pg_settings where name = '${name}') = '${value}'`);
  }

  async #until(what: string, condition: string): Promise<void> {
    await waitUntil(what, async () => (await this.admin(`select where ${condition}`)).length);
  }
}

const conninfo = (primary: Server): string => `host=${LOOPBACK} port=${primary.realPort} user=postgres`;

async function asPostgres<T>(port: number, task: (client: pg.Client) => Promise<T>): Promise<T> {
  const client = new pg.Client({ host: LOOPBACK, port, user: 'postgres', ssl: false });
  await client.on('error', () => {}).connect();
  try {
    return await task(client);
  } finally {
    await client.end();
  }
}

export function runAsPostgres(port: number, statements: string[]): Promise<Row[]> {
  return asPostgres(port, async (client) => {
    let rows: Row[] = [];
    for (const statement of statements) ({ rows } = await client.query(statement));
    return rows;
  });
}

export function startPostgres(options: FleetOptions = {}): Promise<Fleet<Postgres>> {
  return startFleet({ Kind: Postgres, scheme: 'postgres', database: 'postgres', initialise }, options);
}

async function initialise(sandbox: Sandbox, servers: Servers<Postgres>, tls?: Certificate): Promise<void> {
  const [primary, ...replicas] = servers;
  const data = sandbox.path(primary.name);
  const programs = await postgresPrograms(sandbox);
  for (const server of servers) server.programs = programs;
  sandbox.handOver();
  const flags = '--no-sync --locale=C -E UTF8 --wal-segsize=1 -U postgres -A trust'.split(' ');
  await sandbox.run(join(programs, 'initdb'), [...flags, data]);
  appendFileSync(join(data, 'postgresql.conf'), SETTINGS + (tls ? 'ssl = on\n' : ''));
  const rules = ['all postgres', 'replication postgres'].map((who) => `host ${who} ${LOOPBACK}/32 trust\n`);
  writeFileSync(join(data, 'pg_hba.conf'), `${rules.join('')}host all all ${LOOPBACK}/32 scram-sha-256\n`);
  if (tls) writeFileSync(join(data, 'server.crt'), tls.cert);
  if (tls) writeFileSync(join(data, 'server.key'), tls.key, { mode: 0o600 });
  for (const { name } of replicas) {
    cpSync(data, sandbox.path(name), { recursive: true });
    chmodSync(sandbox.path(name), 0o700);
    writeFileSync(sandbox.path(name, 'standby.signal'), '');
    appendFileSync(sandbox.path(name, 'postgresql.conf'), `primary_conninfo = '${conninfo(primary)}'\n`);
  }
  sandbox.handOver();
  await primary.start();
  await primary.admin(
    `create user app password 'secret'`,
    'create table items (id bigint not null)',
    'grant all on items to app',
  );
  await Promise.all(replicas.map((replica) => replica.start()));
  for (const replica of replicas)
    await waitUntil('replication', () => replica.admin(`select 'app'::regrole from items`));
}
