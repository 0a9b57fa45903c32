import { BinlogServer, type Flavour, initialise } from './binlog-server';
import { type Fleet, type FleetOptions, startFleet } from './fleet';
import { requireProgram, type Sandbox } from './sandbox';

export const SMALL = [
  '--innodb-log-file-size=4M',
  '--innodb-buffer-pool-size=16M',
  '--innodb-flush-log-at-trx-commit=0',
];

/** Makes an empty data folder. */
export async function installMariadb(sandbox: Sandbox, name: string): Promise<void> {
  const flags = ['--no-defaults', '--auth-root-authentication-method=normal', '--skip-name-resolve', ...SMALL];
  // A server that starts clears the temporary tables of any other that shares its folder for them.
  const folders = [`--datadir=${sandbox.path(name)}`, `--tmpdir=${sandbox.path(name)}`];
  await sandbox.run(requireProgram('mariadb-install-db'), [...flags, ...folders]);
}

export class Mariadb extends BinlogServer {
  readonly flavour: Flavour = {
    program: 'mariadbd',
    flags: SMALL,
    source: 'master',
    replica: 'slave',
    change: 'change master to',
    byGtid: 'master_use_gtid = current_pos',
    install: installMariadb,
    position: '@@gtid_binlog_pos',
    waitFor: 'master_gtid_wait',
  };
}

export function startMariadb(options: FleetOptions = {}): Promise<Fleet<BinlogServer>> {
  return startFleet({ Kind: Mariadb, scheme: 'mysql', database: 'test', initialise }, options);
}
