import { cpSync, rmSync, writeFileSync } from 'node:fs';
import mysql from 'mysql2/promise';
import { type Certificate, type Fleet, type FleetOptions, type Row, Server, type Servers, startFleet } from './fleet';
import { LOOPBACK, Proxy } from './proxy';
import { requireProgram, type Sandbox, waitUntil } from './sandbox';

export const SMALL = [
  '--innodb-log-file-size=4M',
  '--innodb-buffer-pool-size=16M',
  '--innodb-flush-log-at-trx-commit=0',
];

/** Ready for semi-synchronous replication, which never falls back to asynchronous. It is off until a primary enables it. */
const SEMI_SYNC = ['slave-enabled=1', 'master-wait-point=AFTER_SYNC', 'master-timeout=3600000'].map(
  (setting) => `--rpl-semi-sync-${setting}`,
);

export class Mariadb extends Server {
  #tls: Certificate | undefined;
  #serverId = this.id;
  #synchronous = false;
  #primary: Server | undefined;
  /** `master_delay` takes whole seconds, so a slow link to the primary makes up the rest. */
  #link: Proxy | undefined;

  async start(tls = this.#tls): Promise<void> {
    const { sandbox, name, realPort: port } = this;
    const readOnly = this.#serverId > 1;
    const args = [
      ...['--no-defaults', `--datadir=${sandbox.path(name)}`, `--socket=${sandbox.path(`${name}.sock`)}`, ...SMALL],
      `--tmpdir=${sandbox.path(name)}`,
      ...[`--port=${port}`, `--bind-address=${LOOPBACK}`, '--skip-name-resolve', `--report-host=${name}`],
      ...[
        `--server-id=${this.#serverId}`,
        '--log-bin=binlog',
        '--log-slave-updates',
        `--read-only=${Number(readOnly)}`,
      ],
      ...(tls ? [`--ssl-cert=${sandbox.path('cert.pem')}`, `--ssl-key=${sandbox.path('key.pem')}`] : []),
      ...(this.#synchronous ? [...SEMI_SYNC, `--rpl-semi-sync-master-enabled=${Number(!readOnly)}`] : []),
    ];
    this.#tls = tls;
    this.process = await sandbox.serve(requireProgram('mariadbd'), args, { port, signal: 'SIGKILL' });
    await waitUntil(name, () => this.admin('select 1'));
    await this.proxy.restore();
  }

  override disconnect(): void {
    super.disconnect();
    this.#link?.crash();
  }

  admin(...statements: string[]): Promise<Row[]> {
    return runAsRoot(this.realPort, statements);
  }

  async promote(): Promise<void> {
    this.#primary = undefined;
    await this.admin('stop slave', this.#waitForReplicas(), 'set global read_only = 0');
  }

  async follow(primary: Server): Promise<void> {
    this.#primary = primary;
    if (this.#link) this.#link.target = primary.realPort;
    const port = this.#link?.port ?? primary.realPort;
    const source = `master_host = '${LOOPBACK}', master_port = ${port}, master_user = 'root'`;
    const change = `change master to ${source}, master_use_gtid = current_pos`;
    await this.admin('stop slave', this.#waitForReplicas(), change, 'start slave');
  }

  async setReadOnly(on: boolean): Promise<void> {
    await this.admin(`set global read_only = ${Number(on)}`);
  }

  async setSynchronous(on: boolean): Promise<void> {
    this.#synchronous = on;
    const settings = SEMI_SYNC.map((flag) => `set global ${flag.slice(2).replaceAll('-', '_')}`);
    await this.admin(...settings, this.#waitForReplicas());
    // A replica offers to confirm only when it connects.
    if (on && this.#primary) await this.follow(this.#primary);
  }

  async setApplyDelay(ms: number): Promise<void> {
    if (!this.#primary) throw new Error(`${this.name} is not a replica`);
    if (ms % 1000 > 0) this.#link ??= await new Proxy(this.#primary.realPort).restore();
    this.#link?.delay(2 * (ms % 1000));
    await this.admin('stop slave', `change master to master_delay = ${Math.floor(ms / 1000)}`);
    await this.follow(this.#primary);
  }

  async pauseReplay(): Promise<void> {
    await this.admin('stop slave sql_thread');
  }

  async resumeReplay(): Promise<void> {
    await this.admin('start slave sql_thread');
  }

  /** Every server keeps its whole log, so an empty one can replay it. */
  async rebuild(primary: Server): Promise<void> {
    await this.stop();
    rmSync(this.sandbox.path(this.name), { recursive: true });
    await installMariadb(this.sandbox, this.name);
    // A replica skips the events that bear its own id.
    this.#serverId += 100;
    this.#link?.delay(0);
    await this.start();
    await this.follow(primary);
    const position = (await primary.admin('select @@gtid_binlog_pos as position'))[0]?.position;
    const reached = `select 1 from dual where master_gtid_wait('${position}', 1) = 0`;
    await waitUntil('replication', async () => (await this.admin(reached)).length);
  }

  /** A replica must not wait: it has no replica of its own. */
  #waitForReplicas(): string {
    return `set global rpl_semi_sync_master_enabled = ${Number(this.#synchronous && !this.#primary)}`;
  }
}

export async function runAsRoot(port: number, statements: string[]): Promise<Row[]> {
  const connection = await mysql.createConnection({ host: LOOPBACK, port, user: 'root', database: 'test' });
  try {
    let rows: unknown;
    for (const statement of statements) [rows] = await connection.query(statement);
    return rows as Row[];
  } finally {
    await connection.end();
  }
}

/** Makes an empty data folder. */
export async function installMariadb(sandbox: Sandbox, name: string): Promise<void> {
  const flags = ['--no-defaults', '--auth-root-authentication-method=normal', '--skip-name-resolve', ...SMALL];
  // A server that starts clears the temporary tables of any other that shares its folder for them.
  const folders = [`--datadir=${sandbox.path(name)}`, `--tmpdir=${sandbox.path(name)}`];
  await sandbox.run(requireProgram('mariadb-install-db'), [...flags, ...folders]);
}

export function startMariadb(options: FleetOptions = {}): Promise<Fleet<Mariadb>> {
  return startFleet({ Kind: Mariadb, scheme: 'mysql', database: 'test', initialise }, options);
}

async function initialise(sandbox: Sandbox, servers: Servers<Mariadb>, tls?: Certificate): Promise<void> {
  const [primary, ...replicas] = servers;
  for (const [name, content] of Object.entries(tls ?? {})) writeFileSync(sandbox.path(`${name}.pem`), content);
  sandbox.handOver();
  await installMariadb(sandbox, primary.name);
  for (const { name } of replicas) cpSync(sandbox.path(primary.name), sandbox.path(name), { recursive: true });
  sandbox.handOver();
  await Promise.all(servers.map((server) => server.start(tls)));
  await Promise.all(replicas.map((replica) => replica.follow(primary)));
  await primary.admin(
    `create user app identified by 'secret'`,
    'grant select, insert, update, delete on test.* to app',
    'create table items (id bigint not null)',
  );
  for (const replica of replicas) await waitUntil('replication', () => replica.admin('select * from items'));
}
