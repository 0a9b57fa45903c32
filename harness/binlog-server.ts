import { cpSync, rmSync, writeFileSync } from 'node:fs';
import mysql from 'mysql2/promise';
import { type Certificate, type Row, Server, type Servers } from './fleet';
import { LOOPBACK, Proxy } from './proxy';
import { requireProgram, type Sandbox, waitUntil } from './sandbox';

/** How MySQL and MariaDB differ. */
export interface Flavour {
  program: string;
  flags: string[];
  /** Its words for a primary and a replica, in statements and in the names of settings. */
  source: string;
  replica: string;
  /** The statement that sets where a replica reads from, and its clause for GTIDs. */
  change: string;
  byGtid: string;
  /** Makes an empty data folder. */
  install(sandbox: Sandbox, name: string): Promise<void>;
  /** The variable that holds a primary's position, and the function that waits for one. */
  position: string;
  waitFor: string;
}

/** A server that replicates by its binary log. */
export abstract class BinlogServer extends Server {
  abstract readonly flavour: Flavour;
  #tls: Certificate | undefined;
  #serverId = this.id;
  #synchronous = false;
  #primary: Server | undefined;
  /** The server's own delay takes whole seconds, so a slow link to the primary makes up the rest. */
  #link: Proxy | undefined;

  async start(tls = this.#tls): Promise<void> {
    const { sandbox, name, realPort: port, flavour } = this;
    const readOnly = this.#serverId > 1;
    const semiSync = this.#synchronous ? [...this.#semiSync(), `${flavour.source}-enabled=${Number(!readOnly)}`] : [];
    const args = [
      ...['--no-defaults', `--datadir=${sandbox.path(name)}`, `--socket=${sandbox.path(`${name}.sock`)}`],
      ...[`--tmpdir=${sandbox.path(name)}`, ...flavour.flags],
      ...[`--port=${port}`, `--bind-address=${LOOPBACK}`, '--skip-name-resolve', `--report-host=${name}`],
      ...[`--server-id=${this.#serverId}`, '--log-bin=binlog', `--log-${flavour.replica}-updates`],
      `--read-only=${Number(readOnly)}`,
      ...(tls ? [`--ssl-cert=${sandbox.path('cert.pem')}`, `--ssl-key=${sandbox.path('key.pem')}`] : []),
      ...semiSync.map((setting) => `--rpl-semi-sync-${setting}`),
    ];
    this.#tls = tls;
    this.process = await sandbox.serve(requireProgram(flavour.program), args, { port, signal: 'SIGKILL' });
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
    await this.admin(`stop ${this.flavour.replica}`, this.#waitForReplicas(), 'set global read_only = 0');
  }

  async follow(primary: Server): Promise<void> {
    const { source, replica, change, byGtid } = this.flavour;
    this.#primary = primary;
    if (this.#link) this.#link.target = primary.realPort;
    const port = this.#link?.port ?? primary.realPort;
    const address = `${source}_host = '${LOOPBACK}', ${source}_port = ${port}, ${source}_user = 'root'`;
    await this.admin(`stop ${replica}`, this.#waitForReplicas(), `${change} ${address}, ${byGtid}`, `start ${replica}`);
  }

  async setReadOnly(on: boolean): Promise<void> {
    await this.admin(`set global read_only = ${Number(on)}`);
  }

  async setSynchronous(on: boolean): Promise<void> {
    this.#synchronous = on;
    const settings = this.#semiSync().map((setting) => `set global rpl_semi_sync_${setting.replaceAll('-', '_')}`);
    await this.admin(...settings, this.#waitForReplicas());
    // A replica offers to confirm only when it connects.
    if (on && this.#primary) await this.follow(this.#primary);
  }

  async setApplyDelay(ms: number): Promise<void> {
    const { source, replica, change } = this.flavour;
    if (!this.#primary) throw new Error(`${this.name} is not a replica`);
    if (ms % 1000 > 0) this.#link ??= await new Proxy(this.#primary.realPort).restore();
    this.#link?.delay(2 * (ms % 1000));
    await this.admin(`stop ${replica}`, `${change} ${source}_delay = ${Math.floor(ms / 1000)}`);
    await this.follow(this.#primary);
  }

  async pauseReplay(): Promise<void> {
    await this.admin(`stop ${this.flavour.replica} sql_thread`);
  }

  async resumeReplay(): Promise<void> {
    await this.admin(`start ${this.flavour.replica} sql_thread`);
  }

  /** Every server keeps its whole log, so an empty one can replay it. */
  async rebuild(primary: Server): Promise<void> {
    await this.stop();
    rmSync(this.sandbox.path(this.name), { recursive: true });
    await this.flavour.install(this.sandbox, this.name);
    // A replica skips the events that bear its own id.
    this.#serverId += 100;
    this.#link?.delay(0);
    await this.start();
    await this.follow(primary);
    const position = (await primary.admin(`select ${this.flavour.position} as position`))[0]?.position;
    const reached = `select 1 from dual where ${this.flavour.waitFor}('${position}', 1) = 0`;
    await waitUntil('replication', async () => (await this.admin(reached)).length);
  }

  /** Ready for semi-synchronous replication, which never falls back to asynchronous. It is off until a primary enables it. */
  #semiSync(): string[] {
    const { source, replica } = this.flavour;
    return [`${replica}-enabled=1`, `${source}-wait-point=AFTER_SYNC`, `${source}-timeout=3600000`];
  }

  /** A replica must not wait: it has no replica of its own. */
  #waitForReplicas(): string {
    return `set global rpl_semi_sync_${this.flavour.source}_enabled = ${Number(this.#synchronous && !this.#primary)}`;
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

export async function initialise(sandbox: Sandbox, servers: Servers<BinlogServer>, tls?: Certificate): Promise<void> {
  const [primary, ...replicas] = servers;
  for (const [name, content] of Object.entries(tls ?? {})) writeFileSync(sandbox.path(`${name}.pem`), content);
  sandbox.handOver();
  await primary.flavour.install(sandbox, primary.name);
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
