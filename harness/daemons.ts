import { writeFileSync } from 'node:fs';
import { freePort, LOOPBACK } from './proxy';
import { requireProgram, Sandbox } from './sandbox';

export interface Daemon {
  host: string;
  port: number;
  close(): Promise<void>;
}

type Address = { port: number };

/** Writes a file, and gives its path. */
type Write = (name: string, content: string) => string;

/** Starts a server from a system package. `configure(port, write)` gives its arguments. */
async function startDaemon(
  program: string,
  configure: (port: number, write: Write) => string[],
  port?: number,
): Promise<Daemon> {
  const sandbox = new Sandbox();
  port ??= await freePort();
  const write: Write = (name, content) => (writeFileSync(sandbox.path(name), content), sandbox.path(name));
  const args = configure(port, write);
  sandbox.handOver();
  await sandbox.serve(requireProgram(program), args, { port, signal: 'SIGKILL' });
  return { host: LOOPBACK, port, close: () => sandbox.close() };
}

/** A Redis that keeps nothing on disk. */
export const startRedis = (port?: number): Promise<Daemon> =>
  startDaemon('redis-server', (own) => ['--bind', LOOPBACK, '--port', String(own), '--save', ''], port);

/** PgBouncer in transaction mode, in front of one server of `startPostgres`. */
export const startPgBouncer = (server: Address): Promise<Daemon> =>
  startDaemon('pgbouncer', (port, write) => [
    write(
      'pgbouncer.ini',
      `[databases]
* = host=${LOOPBACK} port=${server.port}
[pgbouncer]
listen_addr = ${LOOPBACK}
listen_port = ${port}
unix_socket_dir =
pool_mode = transaction
server_login_retry = 0.1
admin_users = app
auth_type = scram-sha-256
auth_file = ${write('users.txt', '"app" "secret"\n')}
`,
    ),
  ]);

/** HAProxy, tuned for quick failover from the first of two PostgreSQL servers to the second and back, or `inTurn`. */
export const startHaproxy = (
  [first, second]: readonly [Address, Address, ...Address[]],
  { inTurn = false } = {},
): Promise<Daemon> =>
  startDaemon('haproxy', (port, write) => [
    '-db',
    '-f',
    write(
      'haproxy.cfg',
      `listen postgres
  bind ${LOOPBACK}:${port}
  mode tcp
  timeout connect 250ms
  timeout check 250ms
  timeout client 60s
  timeout server 60s
  retries 3
  option redispatch
  option pgsql-check user postgres
  default-server check inter 250ms fall 2 rise 2 on-marked-down shutdown-sessions
  server first ${LOOPBACK}:${first.port} on-marked-up shutdown-backup-sessions
  server second ${LOOPBACK}:${second.port} ${inTurn ? '' : 'backup'}
`,
    ),
  ]);
