// Carries JSON lines on standard input and output over Sparkplug B, as the device "mill" of the node "plc".
const readline = require("readline");
const client = require("sparkplug-client").newClient({
  serverUrl: process.argv[2], username: "", password: "", groupId: "works", edgeNode: "plc", clientId: "plc",
});
const metrics = new Map();
const types = {boolean: "Boolean", number: "Double"};

function birth() {
  client.publishNodeBirth({timestamp: Date.now(), metrics: [{name: "Node Control/Rebirth", type: "Boolean", value: false}]});
  client.publishDeviceBirth("mill", {timestamp: Date.now(), metrics: [...metrics.values()]});
}

let connected = false;
client.on("birth", () => { connected = true; birth(); });
client.on("ncmd", birth);
client.on("dcmd", (device, payload) => {
  const nameOf = (metric) => [...metrics.values()].find((known) => known.alias === Number(metric.alias)).name;
  console.log(JSON.stringify(Object.fromEntries(payload.metrics.map((metric) => [nameOf(metric), metric.value]))));
});
readline.createInterface({input: process.stdin}).on("line", (line) => {
  const changed = [];
  let isNew = false;
  for (const [name, value] of Object.entries(JSON.parse(line))) {
    const type = name.endsWith("valid_for") ? "Int32" : types[typeof value];
    if (!metrics.has(name)) {
      isNew = true;
      metrics.set(name, {name, alias: metrics.size + 1, type, value});
    } else if (metrics.get(name).value !== value) {
      metrics.get(name).value = value;
      changed.push({alias: metrics.get(name).alias, type, value});
    }
  }
  if (connected && isNew) birth();
  else if (connected && changed.length) client.publishDeviceData("mill", {timestamp: Date.now(), metrics: changed});
});
