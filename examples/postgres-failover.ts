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

    /** Saves an item and reads it back. Gives the server that saved it, and whether the read saw it. */
    save(id: number): Promise<{ server: string; seen: boolean }> {
      return db.session(async () => {
        // Waits for a promotion if there is no primary, and runs again only if it is certain that nothing was committed.
        const saved = await db.transaction((client) =>
          client.query(`insert into items values ($1) returning current_setting('cluster_name') as server`, [id]),
        );
        // In a session, this goes to a host that has the write.
        const found = await db.reader.query('select from items where id = $1', [id]);
        return { server: saved.rows[0].server, seen: found.rows.length > 0 };
      });
    },
  };
}
