// What every host does to run a test. A panic aborts a wasm instance, and a test may change the
// host's clocks, so each test needs a process, a frame or a Worker of its own.

// Only a test that hangs takes this long, however busy the machine is.
export const TIMEOUT = 120_000;

// Each function that the bindings export is a test, except for these.
export function testNames(bindings, only) {
  const isTest = (name) => !["default", "initSync", "show_panics"].includes(name);
  return Object.keys(bindings).filter((name) => isTest(name) && (!only || name === only));
}

export async function runTest(bindings, wasm, name) {
  globalThis.testHost = makeTestHost();
  await bindings.default({ module_or_path: wasm });
  bindings.show_panics();
  await bindings[name]();
}

// Prints the total, and gives the exit code.
export function conclude(passed, failed) {
  console.log(`${passed} passed; ${failed} failed`);
  return passed > 0 && failed === 0 ? 0 : 1;
}

// The host's two clocks, which a test can move or round as a browser would.
function makeTestHost() {
  const [dateNow, performanceNow] = [Date.now, performance.now.bind(performance)];
  let wallStep = 0;
  Date.now = () => dateNow() + wallStep;
  return {
    sleep: (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds)),
    stepWallClock: (milliseconds) => (wallStep += milliseconds),
    // From here on, time passes only as the clocks are read, and both show it in whole grains.
    roundClocks(grain) {
      const [wall, steady] = [dateNow(), performanceNow()];
      let passed = 0;
      const read = (start) => Math.floor((start + (passed += grain / 50)) / grain) * grain;
      Date.now = () => Math.floor(read(wall));
      performance.now = () => read(steady + grain / 2);
    },
  };
}
