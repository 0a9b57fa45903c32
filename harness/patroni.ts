import type { ChildProcess } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import type { Row } from './fleet';
import { runAsPostgres } from './postgres';
import { installedPrograms } from './postgres-programs';
import { freePort, LOOPBACK } from './proxy';
import { requireProgram, Sandbox, waitUntil } from './sandbox';

/** Replication is synchronous, so that a failover itself loses no acknowledged write. The times are Patroni's least. */
const BOOTSTRAP = {
  dcs: {
    ttl: 20,
    loop_wait: 2,
    retry_timeout: 5,
    synchronous_mode: true,
    synchronous_mode_strict: true,
    postgresql: { use_pg_rewind: true, parameters: { wal_log_hints: 'on', fsync: 'off', shared_buffers: '16MB' } },
  },
  initdb: ['no-sync', { encoding: 'UTF8' }, { locale: 'C' }],
};

/** A Patroni process and the PostgreSQL that it runs. */
export class PatroniNode {
  readonly host = LOOPBACK;
  #process: ChildProcess | undefined;

  constructor(
    private readonly sandbox: Sandbox,
    readonly name: string,
    readonly port: number,
    private readonly apiPort: number,
  ) {}

  configure(etcdPort: number, programs: string): void {
    const { sandbox, name } = this;
    const addresses = (port: number) => ({ listen: `${LOOPBACK}:${port}`, connect_address: `${LOOPBACK}:${port}` });
    const trusted = ['all postgres', 'replication postgres'].map((who) => `host ${who} ${LOOPBACK}/32 trust`);
    const config = {
      scope: 'spillway',
      name,
      restapi: addresses(this.apiPort),
      etcd3: { hosts: `${LOOPBACK}:${etcdPort}` },
      watchdog: { mode: 'off' },
      bootstrap: BOOTSTRAP,
      postgresql: {
        ...addresses(this.port),
        data_dir: sandbox.path(name),
        bin_dir: programs,
        pgpass: sandbox.path(`${name}.pgpass`),
        authentication: { superuser: { username: 'postgres' }, replication: { username: 'postgres' } },
        parameters: { unix_socket_directories: sandbox.folder },
        pg_hba: [...trusted, `host all all ${LOOPBACK}/32 scram-sha-256`],
      },
    };
    writeFileSync(sandbox.path(`${name}.yml`), JSON.stringify(config));
  }

  async start(): Promise<void> {
    const config = this.sandbox.path(`${this.name}.yml`);
    this.#process = await this.sandbox.serve(requireProgram('patroni'), [config], { port: this.apiPort });
  }

  /** Patroni shuts its PostgreSQL down. */
  async stop(): Promise<void> {
    if (this.#process) await this.sandbox.stop(this.#process);
  }

  /** Kills both processes, so that the others must wait for the leader's lease to run out. */
  async kill(): Promise<void> {
    const postmaster = parseInt(readFileSync(this.sandbox.path(this.name, 'postmaster.pid'), 'utf8'));
    if (this.#process) await this.sandbox.stop(this.#process, 'SIGKILL');
    process.kill(postmaster, 'SIGKILL');
  }

  admin(...statements: string[]): Promise<Row[]> {
    return runAsPostgres(this.port, statements);
  }

  /** Whether Patroni says that it has this role. */
  async is(role: 'primary' | 'replica' | 'synchronous'): Promise<boolean> {
    const response = await this.#request(role, { method: 'HEAD' }).catch(() => undefined);
    return response?.ok ?? false;
  }

  async switchOver(candidate: PatroniNode): Promise<void> {
    const body = JSON.stringify({ leader: this.name, candidate: candidate.name });
    const response = await this.#request('switchover', { method: 'POST', body });
    if (!response.ok) throw new Error(`Patroni refused the switchover: ${await response.text()}`);
  }

  #request(path: string, init: RequestInit): Promise<Response> {
    return fetch(`http://${LOOPBACK}:${this.apiPort}/${path}`, init);
  }
}

export interface Patroni {
  nodes: PatroniNode[];
  url: string;
  /** Waits until a node has this role. */
  find(role: 'primary' | 'synchronous'): Promise<PatroniNode>;
  close(): Promise<void>;
}

async function startEtcd(sandbox: Sandbox): Promise<number> {
  const port = await freePort();
  const [clients, peers] = [port, await freePort()].map((own) => `http://${LOOPBACK}:${own}`);
  const args = [
    ...[`--data-dir=${sandbox.path('etcd')}`, `--listen-client-urls=${clients}`, `--advertise-client-urls=${clients}`],
    ...[`--listen-peer-urls=${peers}`, `--initial-advertise-peer-urls=${peers}`, `--initial-cluster=default=${peers}`],
  ];
  await sandbox.serve(requireProgram('etcd'), args, { port, signal: 'SIGKILL' });
  return port;
}

/** Three nodes and an etcd, with the user `app`, password `secret`, and its table `items`. */
export async function startPatroni(): Promise<Patroni> {
  const sandbox = new Sandbox();
  const nodes: PatroniNode[] = [];
  const close = async () => {
    await Promise.all(nodes.map((node) => node.stop()));
    await sandbox.close();
  };
  const find: Patroni['find'] = (role) => {
    const look = async () => nodes[(await Promise.all(nodes.map((node) => node.is(role)))).indexOf(true)];
    return waitUntil(`a ${role} node`, look, 90, 250);
  };
  try {
    sandbox.handOver();
    // The copy from npm lacks `pg_ctl`, `pg_basebackup` and `pg_rewind`.
    const programs = await installedPrograms(sandbox);
    if (!programs) throw new Error('PostgreSQL is not installed');
    const etcdPort = await startEtcd(sandbox);
    for (const name of ['db1', 'db2', 'db3'])
      nodes.push(new PatroniNode(sandbox, name, await freePort(), await freePort()));
    for (const node of nodes) node.configure(etcdPort, programs);
    await Promise.all(nodes.map((node) => node.start()));
    await find('synchronous');
    const primary = await find('primary');
    await primary.admin(
      `create user app password 'secret'`,
      'create table items (id bigint not null)',
      'grant all on items to app',
    );
    const granted = `select where has_table_privilege('app', 'items', 'select')`;
    for (const node of nodes) await waitUntil(node.name, async () => (await node.admin(granted)).length, 90, 250);
  } catch (error) {
    await close();
    throw error;
  }
  return {
    nodes,
    url: `postgres://app:secret@${nodes.map(({ port }) => `${LOOPBACK}:${port}`)}/postgres`,
    find,
    close,
  };
}
