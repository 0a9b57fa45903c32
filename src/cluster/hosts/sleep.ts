import type { EventEmitter } from 'node:events';
import { backgroundTimer, now } from '../../base/clock.js';
import type { PoolGroup } from '../lending/pool-group.js';
import type { Topology } from '../topology.js';

/** When a group was last in use. What a library only holds is not in use, unless it is in a transaction. */
function usedAt<C extends EventEmitter>(group: PoolGroup<C>): number {
  const times = [...group.pools].flatMap(({ connections, returnedAt, host: { driver } }) => {
    const lent = [...connections].filter((connection) => connection.lent);
    const inUse = lent.some(
      ({ client }) => !group.facade.held || driver.isBusy(client) || driver.inTransaction(client),
    );
    return inUse ? now() : [returnedAt, ...lent.map(({ heardAt }) => heardAt)];
  });
  return Math.max(group.waitingSince, ...times);
}

/** Puts a cluster to sleep once it has had no use for `sleepAfter`, however often it wakes. Gives what stops that. */
export function sleepWhenUnused<C extends EventEmitter>(topology: Topology<C>): () => void {
  const { sleepAfter } = topology.config;
  let activeAt = now();
  let timer: NodeJS.Timeout;
  const look = (): void => {
    const unwatched = topology.state !== 'awake' || topology.wanted;
    activeAt = unwatched ? now() : Math.max(activeAt, topology.readyAt, ...[...topology.groups].map(usedAt));
    if (now() - activeAt >= sleepAfter) {
      activeAt = now();
      topology.sleep();
    }
    timer = backgroundTimer(look, activeAt + sleepAfter - now());
  };
  look();
  return () => clearTimeout(timer);
}
