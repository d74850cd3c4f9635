// Runs each test in a Node process of its own. That process must also end by itself, which shows
// that the test left no timer behind.
//
// usage: node node.mjs BINDINGS_DIRECTORY [TEST]

import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { pathToFileURL } from "node:url";

import { TIMEOUT, conclude, runTest, testNames } from "./common.mjs";

const [script, directory, only, role] = process.argv.slice(1);
const bindings = await import(pathToFileURL(`${directory}/tests.mjs`));

if (role === "child") {
  // If the test waits for something that can no longer happen, Node exits with an error.
  await runTest(bindings, readFileSync(`${directory}/tests_bg.wasm`), only);
} else {
  const names = testNames(bindings, only);
  const failed = names.filter((name) => {
    const options = { stdio: "inherit", timeout: TIMEOUT };
    const { status, error } = spawnSync(process.execPath, [script, directory, name, "child"], options);
    console.log(`test ${name} ... ${status === 0 ? "ok" : `FAILED ${error?.code ?? ""}`}`);
    return status !== 0;
  });
  process.exitCode = conclude(names.length - failed.length, failed.length);
}
