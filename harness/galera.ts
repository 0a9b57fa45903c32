import type { ChildProcess } from 'node:child_process';
import { cpSync, existsSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import type { Row } from './fleet';
import { runAsRoot } from './binlog-server';
import { installMariadb, SMALL } from './mariadb';
import { freePort, LOOPBACK, Proxy } from './proxy';
import { requireProgram, Sandbox, waitUntil } from './sandbox';

function findProvider(): string {
  const paths = ['/usr/lib/galera', '/usr/lib64/galera-4'].map((folder) => `${folder}/libgalera_smm.so`);
  const path = paths.find((candidate) => existsSync(candidate));
  if (!path) throw new Error('galera-4 is not installed');
  return path;
}

/** One node of a Galera cluster. Clients use `port`, which leads through `proxy`. */
export class GaleraNode {
  readonly host = LOOPBACK;
  readonly proxy: Proxy;
  #process: ChildProcess | undefined;

  constructor(
    private readonly sandbox: Sandbox,
    readonly name: string,
    readonly ports: { sql: number; group: number; increments: number; snapshot: number },
  ) {
    this.proxy = new Proxy(ports.sql);
  }

  get port(): number {
    return this.proxy.port;
  }

  /** Joins `peers`, or with none founds a cluster. */
  async start(peers: GaleraNode[]): Promise<void> {
    const { sandbox, name, ports } = this;
    const provider = [
      ...[`gmcast.listen_addr=tcp://${LOOPBACK}:${ports.group}`, `ist.recv_addr=${LOOPBACK}:${ports.increments}`],
      ...[`ist.recv_bind=${LOOPBACK}`, 'gcache.size=32M'],
    ];
    const args = [
      ...['--no-defaults', `--datadir=${sandbox.path(name)}`, `--socket=${sandbox.path(`${name}.sock`)}`, ...SMALL],
      ...[`--port=${ports.sql}`, `--bind-address=${LOOPBACK}`, '--skip-name-resolve', `--report-host=${name}`],
      ...['--binlog-format=ROW', '--innodb-autoinc-lock-mode=2', '--wsrep-on=ON', `--wsrep-provider=${findProvider()}`],
      ...[`--wsrep-node-name=${name}`, `--wsrep-node-address=${LOOPBACK}:${ports.group}`],
      `--wsrep-cluster-address=gcomm://${peers.map((peer) => `${LOOPBACK}:${peer.ports.group}`)}`,
      `--wsrep-provider-options=${provider.join(';')}`,
      `--wsrep-sst-receive-address=${LOOPBACK}:${ports.snapshot}`,
    ];
    this.#process = await sandbox.serve(requireProgram('mariadbd'), args, { port: ports.sql, signal: 'SIGKILL' });
    await this.#untilStatus('wsrep_local_state_comment', 'Synced');
    await this.proxy.restore();
  }

  async stop(signal: 'SIGKILL' | 'SIGTERM' = 'SIGKILL'): Promise<void> {
    if (this.#process) await this.sandbox.stop(this.#process, signal);
  }

  admin(...statements: string[]): Promise<Row[]> {
    return runAsRoot(this.ports.sql, statements);
  }

  /** Cuts it off from the other nodes. Clients still reach it, and get error 1047. */
  async isolate(): Promise<void> {
    await this.admin(`set global wsrep_provider_options = 'gmcast.isolate=1'`);
    await this.#untilStatus('wsrep_ready', 'OFF');
  }

  async rejoin(): Promise<void> {
    await this.admin(`set global wsrep_provider_options = 'gmcast.isolate=0'`);
    await this.#untilStatus('wsrep_local_state_comment', 'Synced');
  }

  async #untilStatus(name: string, value: string): Promise<void> {
    const holds = async () => (await this.admin(`show status like '${name}'`))[0]?.Value === value;
    await waitUntil(`${name} to be ${value} on ${this.name}`, holds, 60, 100);
  }
}

export interface Galera {
  nodes: GaleraNode[];
  url: string;
  close(): Promise<void>;
}

/** Three nodes, with the user `app`, password `secret`, and its table `items`. */
export async function startGalera(): Promise<Galera> {
  // A node that joins receives its data by rsync, which listens on every address.
  if (Object.values(networkInterfaces()).some((addresses) => addresses?.some(({ internal }) => !internal))) {
    throw new Error('Galera must run in a network namespace of its own, as it does under `npm run test:ha`');
  }
  const sandbox = new Sandbox();
  const create = async (name: string) =>
    new GaleraNode(sandbox, name, {
      sql: await freePort(),
      group: await freePort(),
      increments: await freePort(),
      snapshot: await freePort(),
    });
  const nodes = [await create('db1'), await create('db2'), await create('db3')] as const;
  const [first, ...others] = nodes;
  const close = () => {
    for (const node of nodes) node.proxy.crash();
    return sandbox.close();
  };
  try {
    sandbox.handOver();
    await installMariadb(sandbox, first.name);
    await first.start([]);
    await first.admin(
      `create user app identified by 'secret'`,
      'grant select, insert, update, delete on test.* to app',
      // Galera wants a primary key. It is not `id`, so that a doubled write would show.
      'create table items (serial bigint auto_increment primary key, id bigint not null)',
    );
    // With a copy of the data, the others join in a few seconds.
    await first.stop('SIGTERM');
    for (const { name } of others) cpSync(sandbox.path(first.name), sandbox.path(name), { recursive: true });
    sandbox.handOver();
    await first.start([]);
    for (const node of others) await node.start([first]);
  } catch (error) {
    await close();
    throw error;
  }
  return { nodes: [...nodes], url: `mysql://app:secret@${nodes.map(({ port }) => `${LOOPBACK}:${port}`)}/test`, close };
}
