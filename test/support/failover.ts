import { waitUntil } from '../../harness/sandbox';
import { mysql, postgres } from './databases';

/** How much of the log a replica has received, once it has applied all of that. */
async function settle(kind, replica) {
  if (kind === postgres) {
    await waitUntil(
      'the end of the stream',
      async () => !(await replica.admin(`select from pg_stat_wal_receiver where status = 'streaming'`)).length,
    );
    return Number((await replica.admin(`select pg_last_wal_receive_lsn() - '0/0' as n`))[0].n);
  }
  await replica.admin('stop replica io_thread');
  if (kind === mysql) {
    // A transaction that was received in part is not in this set.
    const [{ Retrieved_Gtid_Set: received }] = await replica.admin('show replica status');
    await replica.admin(`select wait_for_executed_gtid_set('${received}', 30)`);
    const [{ executed }] = await replica.admin('select @@global.gtid_executed as executed');
    return executed.split(',').reduce((sum, source) => sum + Number(/\d*$/.exec(source)[0]), 0);
  }
  const [{ Gtid_IO_Pos: received }] = await replica.admin('show slave status');
  await replica.admin(`select master_gtid_wait('${received}', 30)`);
  return Number(received.split('-')[2]);
}

/** Does what a failover manager does: ends the primary, promotes the replica that has most, and repoints the rest. */
export async function failOver(kind, servers, primary) {
  await primary.stop();
  const replicas = servers.filter((server) => server !== primary);
  const received = await Promise.all(replicas.map((replica) => settle(kind, replica)));
  const successor = replicas[received.indexOf(Math.max(...received))];
  await successor.promote();
  for (const replica of replicas) if (replica !== successor) await replica.follow(successor);
  return successor;
}
