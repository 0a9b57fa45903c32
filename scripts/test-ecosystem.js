// Runs test/ecosystem against the built package. Arguments go to vitest: `npm run test:ecosystem -- tracing`.
import { execSync, spawnSync } from 'node:child_process';
import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';

const root = new URL('..', import.meta.url);
const suite = new URL('test/ecosystem/', root);
const run = (command, env) => execSync(command, { cwd: suite, stdio: 'inherit', env: { ...process.env, ...env } });

const wanted = ['package-lock.json', 'prisma/schema.prisma'].map((path) => readFileSync(new URL(path, suite))).join('');
const stamp = new URL('node_modules/.installed', suite);
if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== wanted) {
  run('npm ci --ignore-scripts --no-audit --no-fund');
  // Prisma would download its schema engine, which only migrations need, unless it is told of some file.
  run('npx --no-install prisma generate', { PRISMA_SCHEMA_ENGINE_BINARY: process.execPath, CHECKPOINT_DISABLE: '1' });
  writeFileSync(stamp, wanted);
}

// A copy, since through a link spillway would load the root's drivers and not those that the libraries load.
const installed = new URL('node_modules/spillway/', suite);
rmSync(installed, { recursive: true, force: true });
for (const path of ['package.json', 'dist']) cpSync(new URL(path, root), new URL(path, installed), { recursive: true });

const vitest = ['node_modules/vitest/vitest.mjs', 'run', '--config', 'test/ecosystem/vitest.config.js'];
const { status } = spawnSync(process.execPath, [...vitest, ...process.argv.slice(2)], { cwd: root, stdio: 'inherit' });
process.exitCode = status ?? 1;
