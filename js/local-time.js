// C's local time, by the zone that Python names. Emscripten's own follows the engine's zone, which depends on the system.

// oxlint-disable-next-line no-unused-vars -- the build joins these files into one script
const localTime = (() => {
  /** @type {Period} */
  const UTC = { offset: 0, is_summer: false, abbreviation: "UTC", from: null, until: null };
  const DAY_SECONDS = 86400;
  /** 400 years. */
  const CYCLE_SECONDS = 146097 * DAY_SECONDS;
  const MAX_PERIODS = 256;
  /** The size of C's buffer for a zone's abbreviation, without its last byte. */
  const NAME_BYTES = 16;
  /** The fields of `struct tm`, in their order. */
  const [SECOND, MINUTE, HOUR, DAY, MONTH, YEAR, WEEKDAY, YEARDAY, IS_SUMMER, OFFSET] = Array(10).keys();

  let zone = "UTC";
  /** What the host has said about this zone so far. @type {Period[]} */
  let periods = [];
  /** @type {WebAssembly.Memory} */
  let memory;
  /** The address of C's `tzname`, from which it fills in `tm_zone`. */
  let names = 0;

  /** @param {number} seconds @returns {Period} */
  function periodAt(seconds) {
    if (zone === "UTC" || Math.abs(seconds) > 8e12) return UTC;
    const known = periods.find(({ from, until }) => (from ?? -Infinity) <= seconds && seconds < (until ?? Infinity));
    if (known) return known;
    const period = channel.ask({ op: "local_time", zone, seconds }).answer ?? UTC;
    periods = [period, ...periods.slice(0, MAX_PERIODS)];
    return period;
  }

  /** @param {number} address */
  const fieldsAt = (address) => new Int32Array(memory.buffer, address >>> 0, OFFSET + 1);

  /** @param {number} seconds @param {number} address @param {Period} period @returns {number} 1 if the year does not fit */
  function fillIn(seconds, address, { offset, is_summer: isSummer, abbreviation } = periodAt(seconds)) {
    // A Date ends some 275,000 years from now, and the calendar repeats itself.
    const cycles = Math.trunc(seconds / CYCLE_SECONDS);
    const date = new Date((seconds - cycles * CYCLE_SECONDS + offset) * 1000);
    const year = date.getUTCFullYear() + cycles * 400 - 1900;
    const newYear = new Date(date).setUTCMonth(0, 1);
    const fields = fieldsAt(address);
    fields[SECOND] = date.getUTCSeconds();
    fields[MINUTE] = date.getUTCMinutes();
    fields[HOUR] = date.getUTCHours();
    fields[DAY] = date.getUTCDate();
    fields[MONTH] = date.getUTCMonth();
    fields[YEAR] = year;
    fields[WEEKDAY] = date.getUTCDay();
    fields[YEARDAY] = (date.getTime() - newYear) / 1000 / DAY_SECONDS;
    fields[IS_SUMMER] = Number(isSummer);
    fields[OFFSET] = offset;
    const name = new Uint32Array(memory.buffer, names, 2)[Number(isSummer)];
    if (name && abbreviation) new Uint8Array(memory.buffer, name, NAME_BYTES + 1).fill(0).set(engine.encode(abbreviation.slice(0, NAME_BYTES)));
    return Number(fields[YEAR] !== year);
  }

  /** The moment of a time on the clock. `tm_isdst` decides where the clock shows it twice. @param {number} address */
  function toSeconds(address) {
    const fields = fieldsAt(address);
    const day = new Date(0).setUTCFullYear(fields[YEAR] + 1900, fields[MONTH], fields[DAY]) / 1000;
    const onClock = day + fields[HOUR] * 3600 + fields[MINUTE] * 60 + fields[SECOND];
    if (!(Math.abs(onClock) < 8e12)) return -1n;
    const nearby = [-1, 1].map((days) => periodAt(onClock + days * DAY_SECONDS));
    let chosen = nearby.find(({ offset }) => periodAt(onClock - offset).offset === offset) ?? nearby[0];
    if (fields[IS_SUMMER] >= 0) {
      const otherSeason = [-182, 182].map((days) => periodAt(onClock + days * DAY_SECONDS));
      chosen = [chosen, ...nearby, ...otherSeason].find(({ is_summer }) => is_summer === fields[IS_SUMMER] > 0) ?? chosen;
    }
    fillIn(onClock - chosen.offset, address);
    return BigInt(onClock - chosen.offset);
  }

  return {
    /** What takes the place of Emscripten's functions among the interpreter's imports. */
    imports: {
      _localtime_js: (/** @type {bigint} */ seconds, /** @type {number} */ address) => fillIn(Number(seconds), address),
      _gmtime_js: (/** @type {bigint} */ seconds, /** @type {number} */ address) =>
        fillIn(Number(seconds), address, { ...UTC, abbreviation: "" }),
      _mktime_js: toSeconds,
    },
    /** @param {WebAssembly.Memory} heap @param {number} tzname */
    attach(heap, tzname) {
      memory = heap;
      names = tzname;
    },
    /** @param {string} name */
    setZone(name) {
      zone = name;
      periods = [];
    },
  };
})();
