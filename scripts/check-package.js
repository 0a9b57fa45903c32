// Checks the package as a user gets it: from the tarball, and from a git URL of the last commit.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';

const root = resolve('.');
const folder = mkdtempSync(join(tmpdir(), 'spillway-package-'));
process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
const run = (cwd, program, ...args) =>
  execFileSync(program, args, { cwd, encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] });
const show = (cwd, program, ...args) => execFileSync(program, args, { cwd, stdio: ['ignore', 'inherit', 'inherit'] });
const tool = (name) => join(root, 'node_modules/.bin', name);

const [{ filename, files }] = JSON.parse(run(root, 'npm', 'pack', '--json', '--silent', '--pack-destination', folder));
const tarball = join(folder, filename);
const outside = files.map(({ path }) => path).filter((path) => !/^dist\/.*\.(js|d\.ts)$/.test(path));
assert.deepEqual(outside.sort(), ['LICENSE', 'README.md', 'package.json']);
show(root, tool('publint'), 'run', tarball, '--strict');
// One ESM build, which Node 20.19 and later also load by `require`.
show(root, tool('attw'), tarball, '--profile', 'esm-only', '--format', 'ascii');

const { devDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
for (const [name, source] of Object.entries({ tarball, git: `git+${pathToFileURL(root)}` })) {
  const project = join(folder, name);
  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{ "private": true }');
  cpSync('test/package/consumer', project, { recursive: true });
  show(
    project,
    'npm',
    'install',
    '--no-audit',
    '--no-fund',
    '--allow-git=all',
    source,
    `@types/node@${devDependencies['@types/node']}`,
  );
  for (const script of ['by-import.mjs', 'by-require.cjs'])
    assert.equal(run(project, process.execPath, script), 'primary replica\n');
  show(
    project,
    tool('tsc'),
    ...'--noEmit --strict --module nodenext --target es2022 --types node types.mts types.cts'.split(' '),
  );
  console.log(`From the ${name}: a failover runs by import and by require, and the types compile with no driver`);
}
