import { cpSync, writeFileSync } from 'node:fs';
import mysql from 'mysql2/promise';
import { Server, startFleet } from './fleet';
import { LOOPBACK } from './proxy';
import { findProgram, Sandbox, waitUntil } from './sandbox';

const SMALL = ['--innodb-log-file-size=4M', '--innodb-buffer-pool-size=16M', '--innodb-flush-log-at-trx-commit=0'];

class Mariadb extends Server {
  async start(tls) {
    const { sandbox, name, realPort: port } = this;
    const args = [
      ...['--no-defaults', `--datadir=${sandbox.path(name)}`, `--socket=${sandbox.path(`${name}.sock`)}`, ...SMALL],
      ...[`--port=${port}`, `--bind-address=${LOOPBACK}`, '--skip-name-resolve', `--report-host=${name}`],
      ...[`--server-id=${this.id}`, '--log-bin=binlog', '--log-slave-updates', `--read-only=${Number(this.id > 1)}`],
      ...(tls ? [`--ssl-cert=${sandbox.path('cert.pem')}`, `--ssl-key=${sandbox.path('key.pem')}`] : []),
    ];
    this.process = await sandbox.serve(findProgram('mariadbd'), args, { port, signal: 'SIGKILL' });
    await waitUntil(name, () => this.admin('select 1'));
    await this.proxy.restore();
  }

  async admin(...statements) {
    const connection = await mysql.createConnection({
      host: LOOPBACK,
      port: this.realPort,
      user: 'root',
      database: 'test',
    });
    try {
      let rows;
      for (const statement of statements) [rows] = await connection.query(statement);
      return rows;
    } finally {
      await connection.end();
    }
  }

  async promote() {
    await this.admin('stop slave', 'set global read_only = 0');
  }

  async follow({ realPort }) {
    const source = `master_host = '${LOOPBACK}', master_port = ${realPort}, master_user = 'root'`;
    await this.admin('stop slave', `change master to ${source}, master_use_gtid = current_pos`, 'start slave');
  }

  async setReadOnly(on) {
    await this.admin(`set global read_only = ${Number(on)}`);
  }
}

/** `tls` is `{ cert, key }`. */
export function startMariadb({ replicas = 2, tls, sandbox = new Sandbox() } = {}) {
  return startFleet({ Kind: Mariadb, scheme: 'mysql', database: 'test', initialise }, { replicas, tls, sandbox });
}

async function initialise(sandbox, servers, tls) {
  const [primary, ...replicas] = servers;
  for (const [name, content] of Object.entries(tls ?? {})) writeFileSync(sandbox.path(`${name}.pem`), content);
  sandbox.handOver();
  const flags = ['--no-defaults', '--auth-root-authentication-method=normal', '--skip-name-resolve', ...SMALL];
  await sandbox.run(findProgram('mariadb-install-db'), [...flags, `--datadir=${sandbox.path(primary.name)}`]);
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
