#!/usr/bin/env bash
# Tests the alert rules, and has promtool parse the dashboard's queries.
# shellcheck source=packaging/check/shared.sh
. "$(dirname "$0")/shared.sh"

expect SUCCESS promtool check rules "$packaging/prometheus/alerts.yml"
expect SUCCESS promtool test rules "$packaging/prometheus/alerts_test.yml"

python3 - "$packaging/grafana/relayd.json" >queries.yml <<'END'
import json, sys
queries = [target["expr"] for panel in json.load(open(sys.argv[1]))["panels"] for target in panel["targets"]]
rules = [{"record": f"query:{i}", "expr": query.replace("$__rate_interval", "1m")} for i, query in enumerate(queries)]
json.dump({"groups": [{"name": "dashboard", "rules": rules}]}, sys.stdout)
END
expect SUCCESS promtool check rules queries.yml
