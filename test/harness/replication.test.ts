import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { databases, idsOn, serversFor } from '../support/databases';

test.for(databases.filter((kind) => kind.present))(
  '$name replicas pause, lag, confirm and are rebuilt',
  async (kind) => {
    const [first, second] = (await serversFor(kind, { replicas: 1, synchronous: true })).servers;
    const write = (server, id) => server.admin(`insert into items values (${id})`);

    await second.pauseReplay();
    await write(first, 1);
    await sleep(100);
    expect(await idsOn(second)).toEqual([]);
    await second.resumeReplay();
    await expect.poll(() => idsOn(second)).toEqual([1]);

    await second.setApplyDelay(300);
    const start = performance.now();
    await write(first, 2);
    await expect.poll(() => idsOn(second)).toEqual([1, 2]);
    expect(performance.now() - start).toBeGreaterThan(280);

    await first.stop();
    await second.promote();
    const unconfirmed = write(second, 3);
    expect(await Promise.race([unconfirmed, sleep(300, 'waiting')])).toBe('waiting');
    await second.setSynchronous(false);
    await unconfirmed;
    await first.rebuild(second);
    await second.setSynchronous(true);
    await write(second, 4);
    await expect.poll(() => idsOn(first)).toEqual([1, 2, 3, 4]);
  },
);
