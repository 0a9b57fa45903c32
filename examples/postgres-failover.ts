// Reads and writes that carry on through crashes and promotions. `npm start` runs this against real servers.
import { createCluster } from 'spillway/pg';

/** `url` lists every host, in any order: postgres://app:secret@db1:5432,db2:5432,db3:5432/shop */
export function openShop(url: string) {
  const db = createCluster(url);
  return {
    db,

    /** Goes to a replica, and is repeated on another if that one fails. */
    async read(): Promise<string> {
      const { rows } = await db.reader.query(`select current_setting('cluster_name') as server`);
      return rows[0].server;
    },

    /** Goes to the current primary, and waits for a promotion if there is none. It is never repeated. */
    async write(id: number): Promise<string> {
      const sql = `insert into items values ($1) returning current_setting('cluster_name') as server`;
      const { rows } = await db.writer.query(sql, [id]);
      return rows[0].server;
    },
  };
}
