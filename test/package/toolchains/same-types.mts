import type { Pool } from 'spillway';
import { pool } from './types.cjs';

export const fromCommonJs: Pool<number> = pool;
