import { createRequire } from 'node:module';
import { PoolError } from './errors.js';

const require = createRequire(import.meta.url);

/** Loads the application's copy of an optional peer dependency, or says what to install. */
export function loadPeer<M>(name: string, entryPoint: string): M {
  try {
    require.resolve(name);
  } catch (error) {
    const message = `spillway/${entryPoint} needs the package "${name}". Install it with: npm install ${name}`;
    throw new PoolError('ERR_POOL_MISSING_PEER', message, error);
  }
  return require(name) as M;
}
