import { Pool } from 'spillway';

export const answer: Promise<number> = new Pool({ create: () => 42 }).acquire();
