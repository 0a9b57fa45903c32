// Runs the application in test/package/toolchains, from the tarball and on real servers, through each usual tool.
// The tools are installed in a temporary folder. Usage: npm run check:toolchains
import assert from 'node:assert/strict';
import { cpSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { startMariadb } from '../harness/mariadb';
import { startPostgres } from '../harness/postgres';
import { folder, install, manifest, newProject, pack, root, run, show, tool } from './workspace.js';

const { tarball } = await pack();
const app = newProject('app');
const needs = [...Object.keys(manifest.peerDependencies), '@types/node', '@types/pg'];
await install(app, tarball, ...needs.map((name) => `${name}@${manifest.devDependencies[name]}`));
cpSync(join(root, 'test/package/toolchains'), app, { recursive: true });

/** Each tool has a folder of its own, so that two versions of one share nothing. */
async function fetchTool(name, ...packages) {
  const project = newProject(packages[0]);
  await install(project, '--ignore-scripts', ...packages);
  return tool(name, project);
}

async function runs(what, cwd, script) {
  assert.equal(await run(cwd, process.execPath, script), 'passed\n');
  console.log(`${what}: ${script} runs`);
}

/** Runs the one file of a bundle where no `node_modules` can be found. */
async function bundleRuns(what, file, build) {
  const out = join(folder, `${what}-${file}`);
  await build(out);
  assert.ok(readdirSync(out).includes(file));
  await runs(what, out, file);
}

async function node() {
  for (const script of ['by-import.mjs', 'by-require.cjs', 'by-both.mjs']) await runs('Node', app, script);
}

// An ES bundle from esbuild needs this for any CommonJS package that loads a part of Node, as pg and mysql2 do.
const REQUIRE = `--banner:js=import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);`;

async function esbuild() {
  for (const [entry, file, ...flags] of [
    ['by-both.mjs', 'both.mjs', '--format=esm', REQUIRE],
    ['by-both.mjs', 'both.cjs', '--format=cjs', '--minify'],
    ['by-require.cjs', 'require.cjs', '--format=cjs'],
  ]) {
    const common = [entry, '--bundle', '--platform=node', '--log-level=warning'];
    await bundleRuns('esbuild', file, (out) =>
      show(app, tool('esbuild'), ...common, ...flags, `--outfile=${out}/${file}`),
    );
  }
}

async function webpack() {
  const program = await fetchTool('webpack', 'webpack@5.114.1', 'webpack-cli@7.3.3');
  for (const [file, ...flags] of [['both.mjs', '--output-module', '--output-chunk-format=module'], ['both.cjs']]) {
    const common = ['./by-both.mjs', '--mode=production', '--target=node20', '--stats=errors-only'];
    // Minifying the AWS SDK takes most of a minute, and esbuild has tried a minified bundle.
    await bundleRuns('webpack', file, (out) =>
      show(app, program, ...common, ...flags, '--no-optimization-minimize', '-o', out, `--output-filename=${file}`),
    );
  }
}

async function jest() {
  for (const version of ['jest@29.7.0', 'jest@30.5.2']) {
    await show(app, await fetchTool('jest', version));
    console.log(`${version} passes`);
  }
}

async function typescript() {
  const older = await fetchTool('tsc', 'typescript@5.9.3');
  for (const extension of ['cts', 'mts']) cpSync(join(app, 'types.ts'), join(app, `types.${extension}`));
  const nodeFiles = ['types.cts', 'types.mts', 'same-types.mts'];
  for (const [program, module, resolution, ...rest] of [
    [older, 'commonjs', 'node10', 'types.ts'],
    [older, 'node16', 'node16', ...nodeFiles],
    [tool('tsc'), 'nodenext', 'nodenext', ...nodeFiles],
    [tool('tsc'), 'esnext', 'bundler', 'types.ts'],
  ]) {
    const flags = `--noEmit --strict --target es2022 --types node --module ${module} --moduleResolution ${resolution}`;
    await show(app, program, ...flags.split(' '), ...rest);
    console.log(`TypeScript compiles under ${resolution}`);
  }
}

const fleets = [];
try {
  for (const [variable, start] of Object.entries({ POSTGRES_URL: startPostgres, MYSQL_URL: startMariadb })) {
    fleets.push(await start({ replicas: 0 }));
    process.env[variable] = fleets.at(-1).url();
  }
  for (const check of [node, esbuild, webpack, jest, typescript]) await check();
} finally {
  for (const fleet of fleets) await fleet.close();
}
