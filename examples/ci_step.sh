#!/bin/sh
# A CI step: fail the build unless the one-step forecasts in FILE pass.
# Usage: ci_step.sh FILE, where FILE has the columns date, actual and predicted.
status=0
sk-portmanteau check "$1" --time date --actual actual --predicted predicted \
    --json --html residuals.html > residuals.json || status=$?
case $status in
    0) echo "The model passed." ;;
    1) echo "The model was rejected; residuals.html says why." ;;
    *) echo "The model could not be tested." ;;
esac
exit $status
