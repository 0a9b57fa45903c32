import type * as Pg from 'pg';
import { loadPeer } from '../../base/peer.js';
import requirePg from './require.cjs';

/** The application's own `pg`, so that `instanceof pg.Pool` holds. */
export const pg = loadPeer<typeof Pg>('pg', 'pg', requirePg);
