#!/bin/sh
# A CI step: promote the challenger only if it is as accurate as the champion.
# Usage: ci_step.sh FILE, where FILE has the columns date, actual, champion and challenger.
status=0
sk-portmanteau check "$1" --time date --actual actual --predicted challenger --baseline champion \
    --json --html comparison.html > comparison.json || status=$?
case $status in
    0) echo "Promote the challenger." ;;
    1) echo "Keep the champion; comparison.html says why." ;;
    *) echo "The models could not be compared." ;;
esac
exit $status
