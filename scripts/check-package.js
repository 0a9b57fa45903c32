// Checks the package as a user gets it: from the tarball, and from a clone and a git URL of the last commit.
import assert from 'node:assert/strict';
import { cpSync, readFileSync, rmSync } from 'node:fs';
import { join, posix } from 'node:path';
import { pathToFileURL } from 'node:url';
import { folder, install, manifest, newProject, pack, root, run, show, tool } from './workspace.js';

const readme = readFileSync(join(root, 'README.md'), 'utf8');
const { tarball, paths } = await pack();

const outside = paths.filter((path) => !/^(dist|docs|examples)\//.test(path));
assert.deepEqual(outside.sort(), ['LICENSE', 'README.md', 'package.json']);
const links = [...readme.matchAll(/(?:\]\(|^\[.*\]: |(?:src|href)=")(?!\w+:)([^)#"\s]+)/gm)].map(([, link]) => link);
const isPacked = (link) => paths.some((path) => `${path}/`.startsWith(posix.join(link, '/')));
assert.notEqual(links.length, 0);
assert.deepEqual(
  links.filter((link) => !isPacked(link)),
  [],
  'The README links to files that are not packed',
);
await show(root, tool('publint'), 'run', tarball, '--strict');
await show(root, tool('attw'), tarball, '--format', 'ascii');

for (const [name, source] of Object.entries({ tarball, git: `git+${pathToFileURL(root)}` })) {
  const project = newProject(name);
  cpSync(join(root, 'test/package/consumer'), project, { recursive: true });
  await install(project, '--allow-git=all', source, `@types/node@${manifest.devDependencies['@types/node']}`);
  for (const script of ['by-import.mjs', 'by-require.cjs'])
    assert.equal(await run(project, process.execPath, script), 'primary replica\n');
  const flags = '--noEmit --strict --module nodenext --target es2022 --types node'.split(' ');
  await show(project, tool('tsc'), ...flags, 'types.mts', 'types.cts');
  console.log(`From the ${name}: a failover runs by import and by require, and the types compile with no driver`);
}

const [line] =
  readme.match(/npm install [^`#\n]*\.\.\/spillway[^`#\n]*/) ?? assert.fail('The README has no install line');
const project = newProject('application');
await run(folder, 'git', 'clone', '--quiet', root, 'spillway');
await install(project, 'pg@8.11.0');
await show(project, 'bash', '-c', line);
rmSync(join(folder, 'spillway'), { recursive: true });
await run(project, 'npm', 'ci', '--no-audit', '--no-fund');
assert.equal(await run(project, process.execPath, '-p', `typeof require('spillway/pg').createCluster`), 'function\n');
console.log(`Beside a fresh clone, in an application that has pg 8.11: ${line}`);
