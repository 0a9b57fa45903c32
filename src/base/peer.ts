import { PoolError } from './errors.js';

/**
 * Loads the application's copy of an optional peer dependency, or says what to install. `load` is a plain `require`
 * in a CommonJS file of its own: bundlers follow that, instrumentation can hook it, and its failure can be caught.
 */
export function loadPeer<M>(name: string, entryPoint: string, load: () => unknown): M {
  try {
    return load() as M;
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    // A peer that is there, but lacks something of its own, has the same code.
    if (code !== 'MODULE_NOT_FOUND' || !message.startsWith(`Cannot find module '${name}'`)) throw error;
    const advice = `spillway/${entryPoint} needs the package "${name}". Install it with: npm install ${name}`;
    throw new PoolError('ERR_POOL_MISSING_PEER', advice, error);
  }
}
