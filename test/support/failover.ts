import { waitUntil } from '../../harness/sandbox';
import { postgres } from './databases';

/** How much of the log a replica has received, once it has applied all of that. */
async function settle(kind, replica) {
  if (kind === postgres) {
    await waitUntil(
      'the end of the stream',
      async () => !(await replica.admin(`select from pg_stat_wal_receiver where status = 'streaming'`)).length,
    );
    return Number((await replica.admin(`select pg_last_wal_receive_lsn() - '0/0' as n`))[0].n);
  }
  await replica.admin('stop slave io_thread');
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
