// Many clusters, each standing for one process of an application.
import * as spillwayMysql from 'spillway/mysql';
import * as spillwayPg from 'spillway/pg';
import { clock, serve } from '../support/remote';

const clusters = [];
const isPostgres = (url: string): boolean => url.startsWith('postgres');
let query: (pool, text: string) => Promise<unknown>;

serve({
  /** Starts them a few at a time, as a rolling deployment does. */
  async open(url: string, count: number) {
    query = (pool, text) => (isPostgres(url) ? pool : pool.promise()).query(text);
    while (clusters.length < count) {
      const started = Array.from({ length: 4 }, () =>
        (isPostgres(url) ? spillwayPg : spillwayMysql).createCluster(url),
      );
      clusters.push(...started);
      await Promise.all(started.map((db) => db.ready()));
    }
  },

  /** Has each cluster make one call, and gives when each ended: at infinity if it failed. */
  callEach: (side: 'writer' | 'reader', text: string) =>
    Promise.all(clusters.map((db) => query(db[side], text).then(clock, () => Infinity))),

  close: () => Promise.all(clusters.splice(0).map((db) => db.end({ force: true }))).then(() => {}),
});
